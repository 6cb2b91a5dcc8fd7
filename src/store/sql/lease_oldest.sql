-- $1 the installation, $2 whether it has reached its cap, $3 the new lease, $4 its length.
WITH oldest AS (
    SELECT subject, run_id, kind, lane FROM (VALUES (0), (1), (2)) AS lanes (number), LATERAL (
        SELECT subject, run_id, kind, lane FROM jobs WHERE installation_id = $1 AND lane = number AND due_at <= now()
        ORDER BY due_at, run_id LIMIT 1 FOR UPDATE SKIP LOCKED
    ) AS first
    WHERE number <> 1 OR NOT $2
    ORDER BY number LIMIT 1
), job AS (
    UPDATE jobs SET lease = $3, attempt = attempt + 1, lane = 0, due_at = now() + $4
    WHERE (subject, kind) = (SELECT subject, kind FROM oldest)
    RETURNING subject, installation_id, kind, attempt, lease
), run AS (
    UPDATE runs SET status = 'running', reason = NULL, started_at = coalesce(started_at, now())
    WHERE id = (SELECT run_id FROM oldest WHERE kind IN ('reproduce', 'publish'))
), counting AS (
    UPDATE installations SET counted_day = today, counted = CASE counted_day WHEN today THEN counted + 1 ELSE 1 END
    FROM oldest, (SELECT (now() AT TIME ZONE 'UTC')::date) AS _ (today) WHERE id = $1 AND lane = 1
)
SELECT * FROM job
