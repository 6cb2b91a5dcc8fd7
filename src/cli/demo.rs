//! `crashcase demo`

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use prometheus_client::registry::Registry;
use serde_json::Value;
use tokio::net::TcpListener;

use super::worker::{connect_sandbox, shutdown_on_signal};
use super::{Exit, Failure, key, print_data, runs};
use crate::app::demo::{self, Shop, Workspace};
use crate::app::installation::{Author, Changes};
use crate::app::services::Services;
use crate::config::settings::{Settings, random_key};
use crate::crash::{self, recording::RecorderKeys};
use crate::evidence::audit::Actor;
use crate::evidence::{self, PublicKey};
use crate::model::finding::Progress;
use crate::model::installation::Installation;
use crate::model::role::Role;
use crate::server;
use crate::store::{Run, RunFilter, Store};
use crate::support::text::printable;
use crate::worker::Worker;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Watch a bundled service crash, get its test, and see the fix turn it green.
#[derive(clap::Args)]
#[command(
    after_help = "It uses a database of its own, and needs no Sentry and no GitHub.\n\nExample:\n  crashcase demo --once"
)]
pub struct Args {
    /// Exit at the end, and don't leave the server running.
    #[arg(long)]
    once: bool,
    /// Turn the optional recorder on in the service, and show what it adds to the event.
    #[arg(long)]
    recorder: bool,
}

pub async fn execute(args: Args, settings: Settings) -> Result<Exit, Failure> {
    let shutdown = shutdown_on_signal()?;
    let (sandbox, signer) = (connect_sandbox(&settings).await?, key::signer(&settings)?);
    let workspace = Workspace::create(settings.create_data_dir()?)
        .context("could not make the demo's folder")?;
    let folder = &workspace.folder;

    heading("1. Starting the server on a private Postgres");
    let store = Store::open_private(folder, &settings).await?;
    let listener = listen(settings.listen.port())
        .await
        .context("could not listen on any port")?;
    let address = listener.local_addr().context("the socket has no address")?;
    say(format!("listening on http://{address}"));
    let services = Services::unlock(store.clone(), settings.local_to(address)).await?;
    let shop = Shop::create(&folder.join("shop"), &sandbox, &settings)
        .await
        .context("could not unpack the shop")?;
    let tour = Tour {
        services: &services,
        shop,
        address,
        key: signer.public_key(),
        out: &folder.join("out"),
        has_recorder: args.recorder,
    };

    let worker = Worker::new(services.clone(), sandbox.clone(), signer, Arc::new(Steps));
    let mut registry = Registry::default();
    worker.register_metrics(&mut registry);
    let touring = async {
        let _stop_server = shutdown.drop_guard_ref();
        let Some(given) = shutdown.run_until_cancelled(Box::pin(tour.give())).await else {
            eprintln!("Stopping; a second Ctrl-C stops at once.");
            return Err(Failure::machine(anyhow!("the demo was interrupted")));
        };
        given.map_err(|error| {
            Failure::machine(error).hint("`crashcase doctor` checks this machine")
        })?;
        if !args.once {
            let visitor = store
                .save_user("demo@localhost", Role::Admin, None, Actor::Operator)
                .await?;
            heading(
                "The server goes on, and Ctrl-C stops it. This link signs you in to its dashboard:",
            );
            say(server::invite(&services, &visitor).await?);
            shutdown.cancelled().await;
        }
        Ok(Exit::Done)
    };
    let serving = server::serve(listener, services.clone(), registry, shutdown.clone());
    let (toured, (), ()) = tokio::join!(touring, serving, worker.run(1, &shutdown));
    store.clone().close().await;
    let _ = fs::remove_dir_all(folder.join("postgres"));
    toured
}

/// On loopback alone, and on any free port if the usual one is taken.
async fn listen(port: u16) -> std::io::Result<TcpListener> {
    TcpListener::bind(&[port, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)))[..])
        .await
}

struct Tour<'a> {
    services: &'a Services,
    shop: Shop<'a>,
    address: SocketAddr,
    key: PublicKey,
    out: &'a Path,
    has_recorder: bool,
}

impl Tour<'_> {
    async fn give(&self) -> anyhow::Result<()> {
        heading(
            "2. A customer asks what shipping a gift card costs, and the shop crashes under sentry-sdk",
        );
        let event = match self.has_recorder {
            true => self.recorded_crash().await?,
            false => self.shop.crash(None, &Steps).await?,
        };
        let exception = &event["exception"]["values"][0];
        say(format!(
            "{}: {}",
            text(&exception["type"]),
            text(&exception["value"])
        ));

        heading("3. The signed webhook arrives, and a worker takes the crash");
        self.deliver(event).await?;
        let run = self.finished_run().await?;
        let branch = run.branch.context("the run published no branch")?;
        runs::write_files(
            self.out,
            &self.services.store.files(run.id, run.verdicts).await?,
        )
        .map_err(Failure::into_error)?;
        let verdict: Value = serde_json::from_slice(&fs::read(self.out.join("verdict.json"))?)?;
        let test = text(&verdict["test"]["path"]);

        heading(&format!("4. The test, as {test} on the branch {branch}\n"));
        say(self.shop.read(&branch, test).await?);

        heading("5. The verdict and its sealed evidence");
        self.show_evidence(&verdict)?;

        heading("6. Plain pytest in the sandbox: red");
        self.show_pytest(&branch, test, 1).await?;
        heading("7. The fix");
        self.shop.commit_fix(&branch).await?;
        say(demo::FIX);
        heading("8. The same test again: green");
        self.show_pytest(&branch, test, 0).await?;

        heading("Kept until the next demo");
        say(format!("repository    {}", self.shop.repository.display()));
        say(format!(
            "pull request  {}",
            self.out.join("pull_request.md").display()
        ));
        say(format!(
            "evidence      {}",
            self.out.join("evidence.json").display()
        ));
        Ok(())
    }

    async fn recorded_crash(&self) -> anyhow::Result<Value> {
        let settings = &self.services.settings;
        let key = RecorderKeys::load(settings)?.public(1);
        self.shop.add_recorder().await?;
        let event = self.shop.crash(Some(&key), &Steps).await?;
        let crash = crash::read(event.to_string().as_bytes())?.opened(settings);
        let recording = crash.recording().context("the event has no recording")?;
        say("The recorder adds what was read, sealed so that only this server opens it:");
        recording
            .rows
            .iter()
            .for_each(|row| say(format!("  {}", text(row))));
        Ok(event)
    }

    async fn deliver(&self, event: Value) -> anyhow::Result<()> {
        let Services { store, settings } = self.services;
        let secret = hex::encode(*random_key()?);
        // With no tokens, neither Sentry nor GitHub is ever called.
        let changes = Changes {
            name: Some("demo".into()),
            repo: Some("demo/shop".into()),
            clone_url: Some(
                self.shop
                    .repository
                    .to_str()
                    .context("the data folder's path is not UTF-8")?
                    .into(),
            ),
            sentry_client_secret: Some(secret.as_str().into()),
            ..Changes::default()
        };
        let revised = changes.apply(&Installation::blank(), Author::Operator, settings)?;
        let path = revised.installation.webhook_path();
        store.save_installation(revised, Actor::Operator).await?;
        let status =
            demo::send_alert(&format!("http://{}{path}", self.address), &secret, event).await?;
        say(format!("POST {path}: {status}"));
        Ok(())
    }

    /// Gives up at the first setback, where a real server would go on trying for most of an hour.
    async fn finished_run(&self) -> anyhow::Result<Run> {
        loop {
            let run = self
                .services
                .store
                .runs(None, &RunFilter::default(), 1)
                .await?
                .pop()
                .context("the run is gone")?;
            match (&run.reason, run.finished_at) {
                (Some(reason), _) => {
                    bail!(
                        "the run stopped with `{}`: {}; {}",
                        reason.code,
                        reason.message,
                        reason.next_step
                    )
                }
                (None, Some(_)) => return Ok(run),
                (None, None) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    fn show_evidence(&self, verdict: &Value) -> anyhow::Result<()> {
        let sealed = evidence::verify(&fs::read(self.out.join("evidence.json"))?, Some(&self.key))
            .map_err(|flaw| anyhow!(flaw).context("the evidence does not verify"))?;
        let crash = &verdict["exception"];
        let facts = [
            ("status", text(&verdict["status"])),
            (
                "crash",
                &format!(
                    "{} at {}:{}",
                    text(&crash["type"]),
                    text(&crash["file"]),
                    crash["line"]
                ),
            ),
            ("cause", text(&verdict["cause"])),
            ("commit", text(&sealed.predicate["source"]["commit"])),
            (
                "test",
                &format!("sha256:{}", text(&sealed.predicate["test"]["sha256"])),
            ),
            (
                "event",
                &format!(
                    "sha256:{} (without its values)",
                    text(&sealed.predicate["event"]["sha256"])
                ),
            ),
            ("image", text(&verdict["sandbox"]["image"])),
            (
                "seal",
                &format!("verified, Ed25519 key {}", sealed.key.id()),
            ),
        ];
        facts
            .iter()
            .filter(|(_, fact)| !fact.is_empty())
            .for_each(|(name, fact)| say(format!("{name:<7} {fact}")));
        Ok(())
    }

    async fn show_pytest(
        &self,
        branch: &str,
        test: &str,
        expected_code: i64,
    ) -> anyhow::Result<()> {
        let exit = self.shop.pytest(branch, test, &Steps).await?;
        say(&exit.stdout);
        ensure!(
            exit.code == expected_code,
            "pytest should have ended with exit code {expected_code}, but: {exit}"
        );
        Ok(())
    }
}

struct Steps;

impl Progress for Steps {
    fn step(&self, name: &str) {
        eprintln!("   {}", printable(name));
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn heading(title: &str) {
    let _ = print_data(format_args!("\n{}", printable(title)));
}

fn say(lines: impl AsRef<str>) {
    for line in printable(lines.as_ref()).lines() {
        let _ = print_data(format!("   {line}").trim_end());
    }
}
