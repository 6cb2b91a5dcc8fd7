-- The longest unserved installation that has a job to give. It stays locked until the commit, which makes its daily
-- count exact. Each lane costs one probe of the index, however long it is.
UPDATE installations SET served_at = clock_timestamp() WHERE id = (
    SELECT id FROM installations
    WHERE EXISTS (
        SELECT FROM (VALUES (0), (1), (3), (2)) AS lanes (number), LATERAL (
            SELECT FROM jobs WHERE installation_id = installations.id AND lane = number AND due_at <= now()
            ORDER BY due_at LIMIT 1
        ) AS oldest
        WHERE number <> 1 OR NOT is_capped(installations)
    )
    ORDER BY served_at NULLS FIRST LIMIT 1 FOR NO KEY UPDATE
) RETURNING id, is_capped(installations)
