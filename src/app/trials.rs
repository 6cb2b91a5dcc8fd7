//! Runs that a person asks for, and that publish nothing: a backfill and a test crash.

use std::ops::RangeInclusive;

use uuid::Uuid;

use super::services::Services;
use crate::http::{Service, ServiceError};
use crate::model::installation::Installation;
use crate::model::sighting::{Origin, Sighting};
use crate::store::Arrival;

pub const BACKFILL_SIZES: RangeInclusive<i64> = 1..=200;
pub const USUAL_BACKFILL: u16 = 50;
/// How far to look for issues that pass the filters.
const MAX_PAGES: usize = 10;

/// Queues the most lately seen unresolved issues that pass the filters.
pub async fn backfill(
    services: &Services,
    installation: &Installation,
    issues: u16,
) -> Result<Uuid, ServiceError> {
    if let Some(wait) = services
        .store
        .pause_left(installation.id, Service::Sentry)
        .await?
    {
        return Err(ServiceError::RateLimited {
            service: Service::Sentry,
            wait,
        });
    }
    let tracker = services.tracker(installation).await?;
    let (mut sightings, mut cursor) = (Vec::<Sighting>::new(), None);
    for _ in 0..MAX_PAGES {
        let page = tracker.unresolved(cursor.as_deref()).await?;
        for sighting in page
            .issues
            .into_iter()
            .filter(|issue| installation.config.route(issue).is_some())
        {
            // An issue that is seen again between two pages moves the others down.
            if sightings
                .iter()
                .all(|listed| listed.issue != sighting.issue)
            {
                sightings.push(sighting);
            }
        }
        cursor = page.next.filter(|_| sightings.len() < issues.into());
        if cursor.is_none() {
            break;
        }
    }
    let routed = |sighting| Arrival::routed(installation, Origin::Backfill, sighting);
    let arrivals: Vec<_> = sightings
        .into_iter()
        .take(issues.into())
        .filter_map(routed)
        .collect();
    Ok(services
        .store
        .add_backfill(installation.id, &arrivals)
        .await?)
}

pub async fn test_crash(services: &Services, installation: &Installation) -> anyhow::Result<Uuid> {
    let sighting = Sighting {
        issue: "test".into(),
        ..Sighting::default()
    };
    let stored = services
        .store
        .add_runs(&[Arrival::new(
            installation,
            Origin::Test,
            "bundled/shop",
            sighting,
        )])
        .await?;
    stored
        .first()
        .copied()
        .ok_or_else(|| anyhow::anyhow!("the installation has just changed"))
}
