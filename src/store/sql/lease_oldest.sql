-- $1 the installation, $2 whether it has reached its cap, $3 the new lease, $4 its length.
-- A run takes its place under the cap here, so that places go to the oldest. It gives it back if it does not search.
WITH oldest AS (
    SELECT subject, run_id, kind FROM (VALUES (1, 0), (2, 1), (3, 3), (4, 2)) AS lanes (turn, number), LATERAL (
        SELECT subject, run_id, kind FROM jobs WHERE installation_id = $1 AND lane = number AND due_at <= now()
        ORDER BY due_at, run_id LIMIT 1 FOR UPDATE SKIP LOCKED
    ) AS first
    WHERE number <> 1 OR NOT $2
    ORDER BY turn LIMIT 1
), job AS (
    UPDATE jobs SET lease = $3, attempt = attempt + 1, lane = 0, due_at = now() + $4
    WHERE (subject, kind) = (SELECT subject, kind FROM oldest)
    RETURNING subject, installation_id, kind, attempt, lease
), started AS (
    SELECT id, needs_place AND NOT $2 AS takes_place, (now() AT TIME ZONE 'UTC')::date AS today FROM runs
    WHERE id = (SELECT run_id FROM oldest WHERE kind IN ('reproduce', 'publish'))
), run AS (
    UPDATE runs SET status = 'running', reason = NULL, started_at = coalesce(started_at, now()),
        needs_place = needs_place AND NOT takes_place, counted_day = CASE WHEN takes_place THEN today ELSE counted_day END
    FROM started WHERE runs.id = started.id
), counting AS (
    UPDATE installations SET counted_day = today, counted = CASE counted_day WHEN today THEN counted + 1 ELSE 1 END
    FROM started WHERE installations.id = $1 AND takes_place
)
SELECT * FROM job
