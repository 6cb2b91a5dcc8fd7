-- One bug. It has the id of its first run, unless a person split it off. It holds none of production's values.
CREATE TABLE cases (
    id uuid PRIMARY KEY,
    installation_id uuid NOT NULL REFERENCES installations ON DELETE CASCADE,
    repository text NOT NULL,

    -- What the rules in src/cases/ remember.
    state text NOT NULL DEFAULT 'waiting'
        CHECK (state IN ('waiting', 'refused', 'open', 'fixed', 'came_back', 'dismissed')),
    has_test boolean NOT NULL DEFAULT false,
    is_red boolean NOT NULL DEFAULT false,
    lacks_new_test boolean NOT NULL DEFAULT false,
    is_held boolean NOT NULL DEFAULT false,
    searches integer NOT NULL DEFAULT 0,
    idle_searches integer NOT NULL DEFAULT 0,
    backoff_until timestamptz,
    wants_search boolean NOT NULL DEFAULT false,

    -- The run of the latest search, and the one whose sealed test is followed.
    lead_run uuid NOT NULL,
    test_run uuid,
    -- The code with which the latest search gave no test, and the digest of the set-up and the version that it had.
    reason text,
    tried_setup text,
    tried_version text,
    -- Up to this commit of the default branch, the test's result is known.
    checked_commit text,
    -- After a check that could not run.
    check_after timestamptz,
    fix_commit text,
    fixed_at timestamptz,
    -- Digests of the latest releases that are known to lack the fix.
    old_releases text[] NOT NULL DEFAULT '{}',

    title text,
    file text,
    -- Sums over its issues.
    events bigint NOT NULL DEFAULT 1,
    users bigint NOT NULL DEFAULT 0,
    created_at timestamptz NOT NULL DEFAULT now(),
    -- When it last came back, or else when it was created.
    opened_at timestamptz NOT NULL DEFAULT now()
);

CREATE INDEX cases_by_impact ON cases (installation_id, state, users, events, id);
CREATE INDEX cases_by_backoff ON cases (backoff_until) WHERE wants_search;

CREATE TABLE case_history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    case_id uuid NOT NULL REFERENCES cases ON DELETE CASCADE,
    at timestamptz NOT NULL DEFAULT now(),
    happening text NOT NULL,
    -- The case's, afterwards.
    state text NOT NULL,
    run_id uuid,
    -- A reason's code, or a commit and its result.
    detail text
);

CREATE INDEX history_by_case ON case_history (case_id, id);

-- Each tail of a case's exception, function and file that begins a word. A search is one range of the index.
CREATE TABLE case_words (
    case_id uuid NOT NULL REFERENCES cases ON DELETE CASCADE,
    installation_id uuid NOT NULL,
    word text COLLATE "C" NOT NULL,
    PRIMARY KEY (installation_id, word, case_id)
);

CREATE INDEX words_by_case ON case_words (case_id);

CREATE FUNCTION search_words(title text, file text) RETURNS SETOF text IMMUTABLE LANGUAGE sql AS $$
    SELECT DISTINCT lower(substr(name, start, 100))
    FROM unnest(string_to_array(title, ' in ') || file) AS name, generate_series(1, length(name)) AS start
    WHERE (start = 1 OR substr(name, start - 1, 1) IN ('/', '.', '_')) AND start < length(name) - 1
$$;

ALTER TABLE runs
    -- Null for a test crash, and for a crash that a filter turned away.
    ADD COLUMN case_id uuid,
    -- The run whose result it took in place of a search or a pull request of its own.
    ADD COLUMN joined_run uuid,
    -- A person split it off, so no fingerprint joins it to another case.
    ADD COLUMN is_apart boolean NOT NULL DEFAULT false,
    -- An earlier release's backfill made it, beside another run of the same issue.
    ADD COLUMN is_copy boolean NOT NULL DEFAULT false,
    -- Digests of how it crashes: with the calls that lead there, without them, and of its test's cause.
    ADD COLUMN fingerprint text,
    ADD COLUMN failure text,
    ADD COLUMN cause text,
    -- The detail of its best event, and the digest of its latest event's release.
    ADD COLUMN detail integer,
    ADD COLUMN release text,
    -- As the tracker last told of its issue.
    ADD COLUMN events bigint NOT NULL DEFAULT 1,
    ADD COLUMN users bigint NOT NULL DEFAULT 0,
    ADD COLUMN seen_at timestamptz,
    -- Whether it must still get a place under the daily cap, and on which day in UTC it last got one.
    ADD COLUMN needs_place boolean NOT NULL DEFAULT false,
    ADD COLUMN counted_day date;

-- Stored runs: a case for each issue, which its newest live run speaks for.
CREATE TEMPORARY TABLE of_issue ON COMMIT DROP AS
SELECT DISTINCT ON (installation_id, issue) installation_id, issue, id AS lead_run,
    (array_agg(id) OVER (issue_runs ORDER BY id))[1] AS case_id,
    min(created_at) OVER issue_runs AS created_at
FROM runs WHERE origin <> 'test'
WINDOW issue_runs AS (PARTITION BY installation_id, issue)
ORDER BY installation_id, issue, origin = 'backfill', next_run IS NOT NULL, id DESC;

UPDATE runs SET is_copy = origin = 'backfill' AND id <> lead_run,
    case_id = of_issue.case_id,
    needs_place = EXISTS (SELECT FROM jobs WHERE run_id = id AND lane = 1)
FROM of_issue
WHERE (runs.installation_id, runs.issue) = (of_issue.installation_id, of_issue.issue) AND origin <> 'test';

CREATE INDEX runs_by_case ON runs (case_id) WHERE case_id IS NOT NULL;

INSERT INTO cases (
    id, installation_id, repository, state, has_test, is_red, lacks_new_test, is_held, searches, idle_searches,
    lead_run, test_run, reason, fix_commit, fixed_at, title, created_at, opened_at
)
SELECT of_issue.case_id, lead.installation_id, lead.repository,
    CASE WHEN fix.commit IS NOT NULL AND tested.id = lead.id THEN 'fixed'
        WHEN lead.round > 1 AND tested.id IS NOT NULL THEN 'came_back'
        WHEN tested.id IS NOT NULL THEN 'open'
        WHEN lead.finished_at IS NULL THEN 'waiting'
        ELSE 'refused' END,
    tested.id IS NOT NULL, tested.id IS NOT NULL AND fix.commit IS NULL, coalesce(tested.id <> lead.id, false),
    lead.origin = 'backfill', (lead.status = 'refused')::integer, (lead.status = 'refused')::integer,
    lead.id, tested.id, CASE WHEN lead.finished_at IS NOT NULL THEN lead.reason ->> 'code' END,
    fix.commit, fix.merged_at, coalesce(lead.title, tested.title), of_issue.created_at, lead.created_at
FROM of_issue JOIN runs AS lead ON lead.id = lead_run
LEFT JOIN LATERAL (
    SELECT id, title FROM runs
    WHERE case_id = of_issue.case_id AND NOT is_copy AND EXISTS (SELECT FROM proposals WHERE run_id = id)
    ORDER BY id DESC LIMIT 1
) AS tested ON true
LEFT JOIN LATERAL (
    SELECT commit, merged_at FROM pull_requests JOIN checks USING (run_id)
    WHERE run_id = tested.id AND commit = merge_commit AND result IN ('green', 'raises_on_purpose') LIMIT 1
) AS fix ON true
WHERE tested.id IS NOT NULL OR lead.reason ->> 'code' IS DISTINCT FROM 'filtered';

UPDATE runs SET case_id = NULL WHERE case_id IS NOT NULL AND NOT EXISTS (SELECT FROM cases WHERE id = case_id);
INSERT INTO case_words SELECT id, installation_id, search_words(title, NULL) FROM cases;

DROP INDEX one_run_per_issue;
CREATE UNIQUE INDEX one_run_per_issue ON runs (installation_id, issue)
    WHERE origin <> 'test' AND next_run IS NULL AND NOT is_copy;
CREATE INDEX runs_by_fingerprint ON runs (installation_id, failure, fingerprint) WHERE failure IS NOT NULL;
CREATE INDEX runs_by_short_id ON runs (installation_id, (lower(short_id) COLLATE "C")) WHERE short_id IS NOT NULL;

-- A backfill takes an issue's run where there is one, so a run can be in many.
CREATE TABLE backfill_runs (
    backfill_id uuid NOT NULL REFERENCES backfills ON DELETE CASCADE,
    run_id uuid NOT NULL REFERENCES runs ON DELETE CASCADE,
    PRIMARY KEY (backfill_id, run_id)
);

CREATE INDEX backfills_by_run ON backfill_runs (run_id);
INSERT INTO backfill_runs SELECT backfill_id, id FROM runs WHERE backfill_id IS NOT NULL;
ALTER TABLE runs DROP COLUMN backfill_id;

-- Each sealed verdict but those of test crashes, as the audit trail has them.
CREATE TABLE verdicts (
    run_id uuid NOT NULL REFERENCES runs ON DELETE CASCADE,
    installation_id uuid NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    kind text NOT NULL,
    outcome text NOT NULL
);

CREATE INDEX verdicts_by_time ON verdicts (at);
CREATE INDEX verdicts_by_run ON verdicts (run_id);

INSERT INTO verdicts
SELECT id, installation_id, (entry ->> 'at')::timestamptz, coalesce(kind, 'other'), coalesce(entry #>> '{event,code}', 'reproduced')
FROM (SELECT line::jsonb FROM trail_entries WHERE line LIKE '%"evidence_sha256":"%') AS _ (entry)
JOIN runs ON id = (entry #>> '{event,run}')::uuid
WHERE entry #>> '{event,kind}' IN ('crash_reproduced', 'crash_refused') AND origin <> 'test';

-- A case says whether a crash is gone. This column took a check that could not run for one that did not crash.
ALTER TABLE checks DROP COLUMN crashes;

-- The commit of the default branch that fixed the crash while the pull request was open.
ALTER TABLE pull_requests ADD COLUMN fixed_by text;

ALTER TABLE activity ADD COLUMN polled_well_at timestamptz;
UPDATE activity SET polled_well_at = polled_at WHERE poll_problem IS NULL;

-- The installations that poll their tracker.
CREATE VIEW pollers AS
SELECT installation_id, (config ->> 'poll_minutes')::integer AS poll_minutes FROM installations
JOIN secrets ON installation_id = id AND purpose = 'sentry_auth_token' WHERE (config ->> 'poll_minutes')::integer > 0;

-- When to look at a repository's default branch next. -infinity: it was woken, and goes before new crashes.
CREATE TABLE watches (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    installation_id uuid NOT NULL REFERENCES installations ON DELETE CASCADE,
    repository text NOT NULL,
    due_at timestamptz NOT NULL DEFAULT now() + interval '5 minutes',
    -- Why the last look failed.
    problem jsonb,
    UNIQUE (installation_id, repository)
);

INSERT INTO watches (installation_id, repository) SELECT DISTINCT installation_id, repository FROM cases;

ALTER TABLE jobs
    DROP COLUMN subject,
    DROP CONSTRAINT one_subject,
    ADD COLUMN watch_id uuid REFERENCES watches ON DELETE CASCADE;
ALTER TABLE jobs
    ADD COLUMN subject uuid GENERATED ALWAYS AS (coalesce(run_id, setup_check_id, watch_id)) STORED,
    ADD CONSTRAINT one_subject CHECK (num_nonnulls(run_id, setup_check_id, watch_id) = 1);
ALTER TABLE jobs ADD PRIMARY KEY (subject, kind);

CREATE INDEX jobs_by_watch ON jobs (watch_id) WHERE watch_id IS NOT NULL;

-- Lanes, in order of service. 0: work that has begun. 1: crashes that wait for a place under the cap. 3: new crashes,
-- which are read at any time, since one that joins a case needs no place. 2: backfills, retries and upkeep.
UPDATE jobs SET lane = 3 WHERE lane = 1;
