-- A batch of entries locks and updates its trail once. The lock lasts until the commit, so a transaction calls this
-- last, and for several trails in the order of their ids.
CREATE FUNCTION extend_trail(trail_id uuid, events text[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    head trails;
    at text;
    lines text[];
BEGIN
    INSERT INTO trails VALUES (trail_id, 0, repeat('0', 64)) ON CONFLICT DO NOTHING;
    SELECT * INTO head FROM trails WHERE id = trail_id FOR UPDATE;
    at := to_char(clock_timestamp() AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"');
    FOR place IN 1 .. cardinality(events) LOOP
        lines[place] := format(
            '{"trail":"%s","sequence":%s,"at":"%s","previous":"%s","event":%s}',
            trail_id, head.length + place, at, head.sha256, events[place]
        );
        head.sha256 := encode(sha256(convert_to(lines[place], 'UTF8')), 'hex');
    END LOOP;
    INSERT INTO trail_entries SELECT trail_id, head.length + number, line FROM unnest(lines) WITH ORDINALITY AS _ (line, number);
    UPDATE trails SET length = length + cardinality(events), sha256 = head.sha256 WHERE id = trail_id;
    RETURN head.length + cardinality(events);
END
$$;

CREATE OR REPLACE FUNCTION append_to_trail(trail_id uuid, event text) RETURNS bigint LANGUAGE sql AS $$
    SELECT extend_trail(trail_id, ARRAY[event])
$$;
