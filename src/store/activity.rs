//! What last passed between an installation and its services: deliveries, polls and rate limits.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Store;
use crate::http::Service;

#[derive(Debug, Clone, Serialize, ToSchema, sqlx::FromRow)]
pub struct Activity {
    /// The last signed webhook.
    pub delivered_at: Option<DateTime<Utc>>,
    /// The `code` that it was answered with.
    pub delivery: Option<String>,
    pub polled_at: Option<DateTime<Utc>>,
    /// The last poll that succeeded.
    pub polled_well_at: Option<DateTime<Utc>>,
    /// Why the last poll failed.
    pub poll_problem: Option<String>,
    #[serde(skip)]
    pub integration: Option<Uuid>,
}

#[derive(Debug, sqlx::FromRow)]
pub struct Poll {
    pub installation_id: Uuid,
    /// Issues that were last seen before this have been looked at.
    pub polled_until: DateTime<Utc>,
    began_at: DateTime<Utc>,
}

/// Why crashes, or news of their fixes, may not be arriving.
#[derive(Debug, sqlx::FromRow)]
pub struct Silence {
    pub installation_id: Uuid,
    pub name: String,
    pub problem: String,
}

/// When an installation last heard from its tracker, in Unix time.
#[derive(Debug, sqlx::FromRow)]
pub struct Pulse {
    pub installation_id: Uuid,
    /// Absent where it does not poll.
    pub poll_seconds: Option<i64>,
    /// Until a poll has succeeded, when it was set up.
    pub last_good_poll: i64,
    pub last_delivery: Option<i64>,
}

impl Store {
    pub async fn pulses(&self) -> sqlx::Result<Vec<Pulse>> {
        sqlx::query_as(
            "SELECT installation_id, 60 * poll_minutes::bigint AS poll_seconds,
                 extract(epoch FROM coalesce(polled_well_at, created_at))::bigint AS last_good_poll,
                 extract(epoch FROM delivered_at)::bigint AS last_delivery
             FROM activity JOIN installations ON id = installation_id LEFT JOIN pollers USING (installation_id)",
        )
        .fetch_all(&self.pool)
        .await
    }

    pub async fn silences(&self, scope: Option<&[Uuid]>) -> sqlx::Result<Vec<Silence>> {
        sqlx::query_as(
            "SELECT installation_id, config ->> 'name' AS name, problem FROM (
                 SELECT installation_id, CASE WHEN poll_problem IS NULL
                     THEN 'no worker has polled the tracker lately; start `crashcase serve` or `crashcase worker`'
                     ELSE 'polling has failed since ' || to_char(polled_until AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI')
                         || ' UTC: ' || poll_problem END
                 FROM activity JOIN pollers USING (installation_id)
                 WHERE poll_problem IS NOT NULL OR poll_due_at < now() - interval '15 minutes'
                 UNION ALL
                 SELECT installation_id, format(
                     'the default branch of %s cannot be followed: %s; %s', repository, problem ->> 'message', problem ->> 'next_step'
                 ) FROM watches WHERE problem IS NOT NULL
             ) AS found (installation_id, problem) JOIN installations ON id = installation_id
             WHERE $1::uuid[] IS NULL OR id = ANY($1) ORDER BY name, problem",
        )
        .bind(scope)
        .fetch_all(&self.pool)
        .await
    }

    pub async fn activity(&self, installation: Uuid) -> sqlx::Result<Activity> {
        sqlx::query_as("SELECT * FROM activity WHERE installation_id = $1")
            .bind(installation)
            .fetch_one(&self.pool)
            .await
    }

    /// At most once a second for one outcome, so that a storm does not queue up on the row.
    pub async fn note_delivery(
        &self,
        installation: Uuid,
        outcome: &str,
        integration: Option<Uuid>,
    ) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE activity SET delivered_at = now(), delivery = $2, integration = coalesce($3, integration)
             WHERE installation_id = $1 AND (delivery IS DISTINCT FROM $2 OR delivered_at < now() - interval '1 second')",
        )
        .bind(installation)
        .bind(outcome)
        .bind(integration)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// Takes one due poll by making the next one due. If the poller dies, that one covers the same time.
    pub async fn claim_poll(&self) -> sqlx::Result<Option<Poll>> {
        sqlx::query_as(
            "WITH due AS (
                 SELECT installation_id AS id, poll_minutes AS minutes FROM activity JOIN pollers USING (installation_id)
                 WHERE poll_due_at <= now() AND NOT EXISTS (
                     SELECT FROM pauses WHERE installation_id = activity.installation_id AND service = 'sentry' AND until > now()
                 )
                 ORDER BY poll_due_at LIMIT 1 FOR UPDATE OF activity SKIP LOCKED
             )
             UPDATE activity SET poll_due_at = now() + make_interval(mins => minutes) FROM due WHERE installation_id = id
             RETURNING installation_id, polled_until, now() AS began_at",
        )
        .fetch_optional(&self.pool)
        .await
    }

    pub async fn finish_poll(&self, poll: &Poll, problem: Option<&str>) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE activity SET polled_at = now(), poll_problem = $3,
                 polled_well_at = CASE WHEN $3::text IS NULL THEN now() ELSE polled_well_at END,
                 polled_until = CASE WHEN $3 IS NULL THEN greatest(polled_until, $2) ELSE polled_until END
             WHERE installation_id = $1",
        )
        .bind(poll.installation_id)
        .bind(poll.began_at)
        .bind(problem)
        .execute(&self.pool)
        .await
        .map(drop)
    }

    /// A rate limit is the token's, so it holds for all of the installation's calls to that service.
    pub async fn pause(
        &self,
        installation: Uuid,
        service: Service,
        wait: Duration,
    ) -> sqlx::Result<()> {
        sqlx::query(
            "INSERT INTO pauses SELECT id, $2, now() + make_interval(secs => $3) FROM installations WHERE id = $1
             ON CONFLICT (installation_id, service) DO UPDATE SET until = greatest(pauses.until, excluded.until)",
        )
        .bind(installation)
        .bind(service)
        .bind(wait.as_secs_f64())
        .execute(&self.pool)
        .await
        .map(drop)
    }

    pub async fn pause_left(
        &self,
        installation: Uuid,
        service: Service,
    ) -> sqlx::Result<Option<Duration>> {
        let seconds: Option<f64> = sqlx::query_scalar(
            "SELECT extract(epoch FROM until - now())::float8 FROM pauses
             WHERE installation_id = $1 AND service = $2 AND until > now()",
        )
        .bind(installation)
        .bind(service)
        .fetch_optional(&self.pool)
        .await?;
        Ok(seconds.map(Duration::from_secs_f64))
    }
}
