//! Stores new crashes in batches, so that webhooks which arrive together share one statement and one flush to disk.
//!
//! Nothing waits for a batch to fill, and each webhook is answered only after its batch's commit.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use secrecy::SecretString;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::DATABASE_TIMEOUT;
use crate::model::installation::Installation;
use crate::store::{Arrival, Store};

const LARGEST_BATCH: usize = 32;
const NOTE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Recipient {
    pub installation: Installation,
    pub secret: Option<SecretString>,
}

pub struct Intake {
    recipients: Mutex<HashMap<Uuid, Arc<Recipient>>>,
    queue: mpsc::Sender<(Arrival, Waiter)>,
}

struct Waiter {
    integration: Option<Uuid>,
    stored: oneshot::Sender<Result<bool, String>>,
}

impl Intake {
    pub fn start(store: Store) -> Self {
        let (queue, waiting) = mpsc::channel(LARGEST_BATCH);
        tokio::spawn(keep_storing(store, waiting));
        Self {
            recipients: Mutex::default(),
            queue,
        }
    }

    pub fn remembered(&self, installation: Uuid) -> Option<Arc<Recipient>> {
        self.recipients().get(&installation).cloned()
    }

    pub fn remember(&self, recipient: Recipient) -> Arc<Recipient> {
        let recipient = Arc::new(recipient);
        self.recipients()
            .insert(recipient.installation.id, Arc::clone(&recipient));
        recipient
    }

    pub fn forget(&self, installation: Uuid) {
        self.recipients().remove(&installation);
    }

    /// Whether it was stored.
    pub async fn add(&self, arrival: Arrival, integration: Option<Uuid>) -> anyhow::Result<bool> {
        let (stored, answer) = oneshot::channel();
        self.queue
            .send((
                arrival,
                Waiter {
                    integration,
                    stored,
                },
            ))
            .await
            .ok()
            .context("the intake has stopped")?;
        answer.await?.map_err(|cause| anyhow!(cause))
    }

    fn recipients(&self) -> MutexGuard<'_, HashMap<Uuid, Arc<Recipient>>> {
        self.recipients
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

async fn keep_storing(store: Store, mut waiting: mpsc::Receiver<(Arrival, Waiter)>) {
    let (mut batch, mut noted) = (Vec::new(), HashMap::<Uuid, Instant>::new());
    while waiting.recv_many(&mut batch, LARGEST_BATCH).await > 0 {
        let (arrivals, waiters): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
        let storing = async {
            let stored = store.add_runs(&arrivals).await?;
            for (arrival, waiter) in arrivals
                .iter()
                .zip(&waiters)
                .filter(|(arrival, _)| stored.contains(&arrival.id))
            {
                if noted
                    .get(&arrival.installation)
                    .is_none_or(|time| time.elapsed() > NOTE_INTERVAL)
                {
                    store
                        .note_delivery(arrival.installation, "accepted", waiter.integration)
                        .await?;
                    noted.insert(arrival.installation, Instant::now());
                }
            }
            anyhow::Ok(stored)
        };
        let stored = tokio::time::timeout(DATABASE_TIMEOUT, storing)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        for (arrival, waiter) in arrivals.iter().zip(waiters) {
            let answer = stored
                .as_ref()
                .map(|ids| ids.contains(&arrival.id))
                .map_err(|error| format!("{error:#}"));
            let _ = waiter.stored.send(answer);
        }
    }
}
