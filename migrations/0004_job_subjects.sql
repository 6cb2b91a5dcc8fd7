-- Whether a repository's own tests run in the sandbox, as a worker last found.
CREATE TABLE setup_checks (
    id uuid PRIMARY KEY,
    installation_id uuid NOT NULL REFERENCES installations ON DELETE CASCADE,
    repository text NOT NULL,
    checked_at timestamptz,
    -- Null where the repository could not be fetched.
    commit text,
    -- One for each project: {name, ok, message, remedy}.
    findings jsonb NOT NULL DEFAULT '[]',
    UNIQUE (installation_id, repository)
);

-- A job is about one subject. Each kind of subject has a column of its own, so that its jobs are deleted with it.
ALTER TABLE jobs DROP CONSTRAINT jobs_pkey;
ALTER TABLE jobs
    ALTER COLUMN run_id DROP NOT NULL,
    ADD COLUMN setup_check_id uuid REFERENCES setup_checks ON DELETE CASCADE;
ALTER TABLE jobs
    ADD COLUMN subject uuid GENERATED ALWAYS AS (coalesce(run_id, setup_check_id)) STORED,
    ADD CONSTRAINT one_subject CHECK (num_nonnulls(run_id, setup_check_id) = 1);
ALTER TABLE jobs ADD PRIMARY KEY (subject, kind);

CREATE INDEX jobs_by_run ON jobs (run_id, kind);
CREATE INDEX jobs_by_setup_check ON jobs (setup_check_id) WHERE setup_check_id IS NOT NULL;
