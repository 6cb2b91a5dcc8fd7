-- From here on, `content` is encrypted like `events.encrypted`. SQL has no key, so crashcase encrypts the rows that are
-- there when it starts. Ciphertext begins with the byte 1, which none of the earlier JSON, Markdown or patches does.
CREATE INDEX clear_run_files ON run_files (run_id) WHERE substr(content, 1, 1) <> '\x01';
CREATE INDEX clear_proposals ON proposals (run_id) WHERE substr(content, 1, 1) <> '\x01';
CREATE INDEX clear_checks ON checks (run_id) WHERE substr(content, 1, 1) <> '\x01';
CREATE INDEX clear_advice ON advice (run_id) WHERE substr(content, 1, 1) <> '\x01';

-- Null once it is erased.
ALTER TABLE checks ALTER COLUMN content DROP NOT NULL;

-- How many of the run's first verdicts were written with production's values in them.
ALTER TABLE runs ADD COLUMN verdicts_with_values integer NOT NULL DEFAULT 0;
UPDATE runs SET verdicts_with_values = verdicts WHERE verdicts > 0;

-- Reasons that may quote production's values. One counts for as long as its run's reason has `is_withheld`.
CREATE TABLE withheld_reasons (
    run_id uuid PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
    content bytea NOT NULL
);

CREATE INDEX clear_withheld_reasons ON withheld_reasons (run_id) WHERE substr(content, 1, 1) <> '\x01';

INSERT INTO withheld_reasons SELECT id, convert_to(reason::text, 'UTF8') FROM runs WHERE reason IS NOT NULL;
UPDATE runs SET reason = jsonb_build_object(
    'code', reason -> 'code',
    'message', 'the message is encrypted, since it may quote production''s values',
    'next_step', 'set CRASHCASE_MASTER_KEY to the database''s key to read it',
    'is_withheld', true
) WHERE reason IS NOT NULL;

-- Keys that belong to no installation, and outlive a rotation of the master key.
CREATE TABLE keys (
    purpose text PRIMARY KEY,
    encrypted bytea NOT NULL
);
