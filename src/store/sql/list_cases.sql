-- $1 the installations or null, $2 the states, $3 the case to go on after or null, $4 how many, $5 a reason or null.
-- It merges the first of each installation and state, so the cost does not depend on how many cases there are.
WITH last AS (
    SELECT users, events, id FROM cases WHERE id = $3::uuid
    UNION ALL SELECT 9223372036854775807, 0, gen_random_uuid() WHERE $3::uuid IS NULL
)
SELECT first.id
FROM last, installations, unnest($2::text[]) AS states (wanted), LATERAL (
    SELECT id, users, events FROM cases
    WHERE installation_id = installations.id AND state = wanted AND (users, events, id) < (last.users, last.events, last.id)
        AND ($5::text IS NULL OR reason = $5)
    ORDER BY installation_id DESC, state DESC, users DESC, events DESC, id DESC LIMIT $4
) AS first
WHERE $1::uuid[] IS NULL OR installations.id = ANY($1)
ORDER BY first.users DESC, first.events DESC, first.id DESC LIMIT $4
