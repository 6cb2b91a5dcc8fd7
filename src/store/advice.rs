//! What the advisor has spent and offered.

use uuid::Uuid;

use super::{Job, JobKind, Store, trail};
use crate::advisor::{Advice, Call, Ledger, Limits, Usage};

/// The books of one run.
pub struct RunLedger<'a> {
    pub store: &'a Store,
    pub installation: Uuid,
    pub run: Uuid,
}

#[derive(Debug, Clone, sqlx::FromRow)]
pub struct Spending {
    pub day: chrono::NaiveDate,
    pub calls: i64,
    #[sqlx(flatten)]
    pub usage: Usage,
}

impl Ledger for RunLedger<'_> {
    async fn reserve(&self, call: &Call, limits: &Limits) -> anyhow::Result<()> {
        self.record_abandoned().await?;
        let mut transaction = self.store.begin().await?;
        // Or two workers could each find room for one more call.
        let lock = sqlx::query(
            "SELECT pg_advisory_xact_lock(hashtextextended('model calls ' || $1::text, 0))",
        );
        lock.bind(self.installation)
            .execute(&mut *transaction)
            .await?;
        let mut totals = Vec::new();
        for run in [Some(self.run), None] {
            let total = sqlx::query_as(
                "SELECT coalesce(sum(tokens), 0)::bigint AS tokens, coalesce(sum(microdollars), 0)::bigint AS microdollars
                 FROM model_calls WHERE installation_id = $1
                     AND (run_id = $2 OR $2 IS NULL AND day = (now() AT TIME ZONE 'UTC')::date)",
            );
            let total: Usage = total
                .bind(self.installation)
                .bind(run)
                .fetch_one(&mut *transaction)
                .await?;
            totals.push(total + call.usage);
        }
        limits.check(totals[0], totals[1])?;
        sqlx::query(
            "INSERT INTO model_calls (id, installation_id, run_id, model, prompt_sha256, tokens, microdollars)
             VALUES ($1, $2, $3, $4, $5, $6, $7)",
        )
        .bind(call.id)
        .bind(self.installation)
        .bind(self.run)
        .bind(&call.model)
        .bind(&call.prompt_sha256)
        .bind(call.usage.tokens)
        .bind(call.usage.microdollars)
        .execute(&mut *transaction)
        .await?;
        Ok(transaction.commit().await?)
    }

    async fn settle(&self, call: &Call, _: Usage) -> anyhow::Result<()> {
        let mut transaction = self.store.begin().await?;
        let settled = sqlx::query(
            "UPDATE model_calls SET tokens = $2, microdollars = $3, is_settled = true WHERE id = $1 AND NOT is_settled",
        );
        let settled = settled
            .bind(call.id)
            .bind(call.usage.tokens)
            .bind(call.usage.microdollars);
        if settled.execute(&mut *transaction).await?.rows_affected() == 1 {
            trail::append(
                &mut *transaction,
                [(self.installation, call.event(Some(self.run)))],
            )
            .await?;
        }
        Ok(transaction.commit().await?)
    }
}

impl RunLedger<'_> {
    /// A worker that stopped in the middle of a call left it out of the trail.
    async fn record_abandoned(&self) -> anyhow::Result<()> {
        let open = sqlx::query_as(
            "SELECT id, model, prompt_sha256, tokens, microdollars FROM model_calls
             WHERE installation_id = $1 AND run_id = $2 AND NOT is_settled",
        );
        let open: Vec<(Uuid, String, String, i64, i64)> = open
            .bind(self.installation)
            .bind(self.run)
            .fetch_all(&self.store.pool)
            .await?;
        for (id, model, prompt_sha256, tokens, microdollars) in open {
            let usage = Usage {
                tokens,
                microdollars,
            };
            self.settle(
                &Call {
                    id,
                    model,
                    prompt_sha256,
                    answer_sha256: None,
                    reported_tokens: None,
                    usage,
                },
                usage,
            )
            .await?;
        }
        Ok(())
    }
}

impl Store {
    /// Once for each run and kind, in the last lane, behind every new crash.
    pub async fn queue_advice(&self, job: &Job, kind: JobKind) -> sqlx::Result<()> {
        let queue = sqlx::query(
            "WITH notice AS (
                 INSERT INTO notices (run_id, outlet) SELECT id, $3 FROM runs WHERE id = $1 AND origin IN ('webhook', 'poll')
                 ON CONFLICT DO NOTHING RETURNING outlet
             )
             INSERT INTO jobs (run_id, installation_id, kind, lane) SELECT $1, $2, outlet, 2 FROM notice",
        );
        queue
            .bind(job.subject)
            .bind(job.installation_id)
            .bind(kind)
            .execute(&self.pool)
            .await
            .map(drop)
    }

    pub async fn add_advice(&self, job: &Job, advice: &Advice) -> anyhow::Result<()> {
        let insert = sqlx::query("INSERT INTO advice VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
        insert
            .bind(job.subject)
            .bind(job.kind)
            .bind(
                self.vault
                    .encrypt_record(job.subject, &serde_json::to_vec(advice)?)?,
            )
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    pub async fn advice(&self, run: Uuid) -> anyhow::Result<Vec<(JobKind, Advice)>> {
        let stored =
            sqlx::query_as("SELECT kind, content FROM advice WHERE run_id = $1 ORDER BY kind");
        let stored: Vec<(JobKind, Vec<u8>)> = stored.bind(run).fetch_all(&self.pool).await?;
        let read =
            |(kind, content): (JobKind, Vec<u8>)| Ok((kind, self.read_record(run, &content)?));
        stored.into_iter().map(read).collect()
    }

    /// The latest seven days with any.
    pub async fn advisor_spending(&self, installation: Uuid) -> sqlx::Result<Vec<Spending>> {
        let days = sqlx::query_as(
            "SELECT day, count(*) AS calls, sum(tokens)::bigint AS tokens, sum(microdollars)::bigint AS microdollars
             FROM model_calls WHERE installation_id = $1 GROUP BY day ORDER BY day DESC LIMIT 7",
        );
        days.bind(installation).fetch_all(&self.pool).await
    }
}
