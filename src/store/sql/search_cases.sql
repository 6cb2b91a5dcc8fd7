-- $1 the installations or null, $2 the states, $3 the longest word, $4 how many, $5 a reason or null, $6 all words.
-- Each source is a range of an index that is read only until it has given enough, so a common word costs no more
-- among many cases. Those that it gives are then ordered by impact.
WITH found AS (
    SELECT DISTINCT hit.id FROM installations, LATERAL (
        SELECT case_id AS id FROM runs WHERE installation_id = installations.id AND issue = $3::text
            AND origin <> 'test' AND next_run IS NULL AND NOT is_copy
        UNION ALL
        (SELECT case_id FROM runs WHERE installation_id = installations.id AND short_id IS NOT NULL
            AND lower(short_id) COLLATE "C" >= $3 AND lower(short_id) COLLATE "C" < $3 || chr(1114111)
        ORDER BY installation_id, lower(short_id) COLLATE "C" LIMIT $4)
        UNION ALL
        (SELECT case_id FROM case_words
        WHERE installation_id = installations.id AND word >= $3 AND word < $3 || chr(1114111) AND (
            SELECT state = ANY($2::text[]) AND ($5::text IS NULL OR reason = $5) AND NOT EXISTS (
                SELECT FROM unnest($6::text[]) AS other WHERE strpos(lower(concat(title, ' ', file)), other) = 0
            ) FROM cases WHERE id = case_id
        ) ORDER BY installation_id DESC, word DESC, case_id DESC LIMIT $4)
    ) AS hit
    WHERE $1::uuid[] IS NULL OR installations.id = ANY($1)
)
SELECT shown.id FROM found, LATERAL (SELECT * FROM cases WHERE id = found.id LIMIT 1) AS shown
WHERE state = ANY($2) AND ($5::text IS NULL OR reason = $5)
ORDER BY users DESC, events DESC, shown.id DESC LIMIT $4
