//! The dashboard in real Chromium. Screenshots go to `screenshots/` in Cargo's folder for tests.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fantoccini::actions::{InputSource, KeyAction, KeyActions};
use fantoccini::key::Key;
use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use crate::support::github::{self, GitHub};
use crate::support::sentry::{Issue, ORGANIZATION, Sentry};
use crate::support::{
    CLIENT_SECRET, Fake, PASSWORD, Process, SENTRY_TOKEN, World, eventually, ledger, system,
};

const MARKUP: &str =
    "</pre></td><img id=injected src=x onerror=\"document.title='injected'\"><b id=injected>";

struct Browser {
    client: Client,
    origin: String,
    theme: &'static str,
    width: u32,
    driver: Process,
}

impl Browser {
    async fn open(world: &World, origin: &str, theme: &'static str, width: u32) -> Self {
        system::require(
            "chromedriver",
            &["chromium", "chromium-driver", "fonts-dejavu-core"],
        );
        let mut driver = world.spawn(
            Command::new("chromedriver")
                .arg("--port=0")
                .env("TMPDIR", world.path(""))
                .process_group(0),
        );
        let port = driver.logs("started successfully on port ").await;
        // It resolves no name, so it can reach nothing but the server.
        let mut flags = vec![
            "--headless",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        flags.extend((theme == "dark").then_some("--blink-settings=preferredColorScheme=0"));
        let screen = json!({"deviceMetrics": {"width": width, "height": 900, "pixelRatio": 1, "touch": false, "mobile": width < 600}});
        let options = json!({"goog:chromeOptions": {"args": flags, "mobileEmulation": screen}});
        let mut builder = ClientBuilder::new(HttpConnector::new());
        let address = format!("http://127.0.0.1:{}", port.trim_end_matches('.'));
        let client = builder
            .capabilities(options.as_object().unwrap().clone())
            .connect(&address)
            .await
            .unwrap();
        Self {
            client,
            origin: origin.into(),
            theme,
            width,
            driver,
        }
    }

    async fn visit(&self, path: &str) {
        self.client
            .goto(&format!("{}{path}", self.origin))
            .await
            .unwrap();
    }

    async fn value_of(&self, script: &str) -> Value {
        self.client
            .execute(&format!("return {script}"), Vec::new())
            .await
            .unwrap_or_default()
    }

    async fn shows(&self, text: &str) {
        let is_shown = async || {
            self.value_of("document.body.innerText")
                .await
                .as_str()?
                .contains(text)
                .then_some(())
        };
        eventually(&format!("the page shows `{text}`"), is_shown).await;
    }

    /// Fills the fields of one form, and sends it with the Enter key.
    async fn submit(&self, fields: &[(&str, &str)]) {
        for (index, (name, value)) in fields.iter().enumerate() {
            let field = self
                .client
                .find(Locator::Css(&format!("[name={name}]")))
                .await
                .unwrap();
            field.clear().await.unwrap();
            self.value_of("window.isOld = true").await;
            field
                .send_keys(&format!(
                    "{value}{}",
                    if index + 1 == fields.len() { "\n" } else { "" }
                ))
                .await
                .unwrap();
        }
        self.has_moved_on().await;
    }

    /// Tabs to the link or button with this text, and presses Enter.
    async fn press(&self, label: &str) {
        let key = async |key: Key| {
            let keys = KeyActions::new("keys".into()).then(KeyAction::Down { value: key.into() });
            self.client
                .perform_actions(keys.then(KeyAction::Up { value: key.into() }))
                .await
                .unwrap();
        };
        for _ in 0..100 {
            key(Key::Tab).await;
            if self.value_of("document.activeElement.innerText").await == label {
                self.value_of("window.isOld = true").await;
                key(Key::Enter).await;
                return self.has_moved_on().await;
            }
        }
        panic!("the keyboard does not reach `{label}`");
    }

    async fn has_moved_on(&self) {
        let is_new = "!window.isOld && document.readyState == 'complete'";
        eventually("the next page is there", async || {
            (self.value_of(is_new).await == true).then_some(())
        })
        .await;
    }

    /// Checks what must hold on every page, and takes its picture.
    async fn inspect(&self, name: &str) {
        let flaws = "({
            overflows: document.documentElement.scrollWidth > WIDTH,
            unlabelled: [...document.querySelectorAll('input:not([type=hidden]), select, textarea')].some(it => !it.labels.length && !it.ariaLabel),
            injected: !!document.getElementById('injected'),
            dark: parseInt(getComputedStyle(document.body).backgroundColor.slice(4)) < 128,
        })";
        let expected = json!({"dark": self.theme == "dark", "injected": false, "overflows": false, "unlabelled": false});
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        fs::create_dir_all(&folder).unwrap();
        fs::write(
            folder.join(format!("{name}-{}.png", self.theme)),
            self.client.screenshot().await.unwrap(),
        )
        .unwrap();
        assert_eq!(
            self.value_of(&flaws.replace("WIDTH", &self.width.to_string()))
                .await,
            expected,
            "{name}"
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(
            Pid::from_raw(self.driver.id().try_into().unwrap()).unwrap(),
            Signal::KILL,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_admin_goes_from_the_first_link_to_a_pull_request_by_keyboard_and_looks_on_a_phone() {
    let world = World::new();
    let command = |name| {
        let mut command = world.command(&[name]);
        command
            .env("CRASHCASE_ALLOWED_NETWORKS", "127.0.0.1")
            .env("CRASHCASE_WORKERS", u8::from(name == "worker").to_string());
        command
    };
    let server = world.start_server(&mut command("serve")).await;
    let (github, sentry) = (
        GitHub::start(&world).await,
        Fake::start(Sentry::new("sentry")).await,
    );
    let desk = Browser::open(&world, &server.origin, "light", 1280).await;

    desk.visit(&world.invite("admin@example.com", "--role admin").await)
        .await;
    desk.submit(&[("password", PASSWORD)]).await;
    desk.submit(&[("name", "ledger"), ("repo", "ledger")]).await;
    desk.shows("Repository must be OWNER/NAME").await;
    desk.submit(&[("repo", github::REPOSITORY)]).await;
    let id = desk
        .value_of("document.getElementById('webhook-url').innerText.split('/').pop()")
        .await
        .as_str()
        .unwrap()
        .to_owned();
    let secrets = [
        ("sentry_client_secret", CLIENT_SECRET),
        ("sentry_auth_token", SENTRY_TOKEN),
    ];
    desk.submit(
        &[
            &[
                ("sentry_url", &*sentry.origin),
                ("sentry_org", ORGANIZATION),
                ("poll_minutes", "0"),
            ],
            &secrets[..],
        ]
        .concat(),
    )
    .await;
    desk.submit(&[("github_api", &github.api), ("github_token", github::TOKEN)])
        .await;
    desk.press("Check the connections").await;
    desk.shows("Remedy: paste the webhook URL").await;
    desk.shows("A worker runs one of the repository").await;
    desk.inspect("checks").await;
    let source = desk.client.source().await.unwrap();
    assert!(
        ![CLIENT_SECRET, SENTRY_TOKEN, github::TOKEN]
            .iter()
            .any(|secret| source.contains(secret))
    );

    let mut hostile = ledger::crash(2);
    let frame = ledger::frame_of(&mut hostile);
    for key in ["function", "abs_path", "filename", "module", "context_line"] {
        frame[key] = MARKUP.into();
    }
    frame["vars"] = json!({MARKUP: [MARKUP]});
    for key in ["type", "value"] {
        hostile["data"]["event"]["exception"]["values"][0][key] = MARKUP.into();
    }
    sentry.state().issues = vec![Issue::of(&ledger::crash(1)), Issue::of(&hostile)];
    let (run, refused) = (
        server.deliver(&id, &ledger::crash(1)).await,
        server.deliver(&id, &hostile).await,
    );
    desk.shows("accepted").await;
    desk.press("Send a test crash").await;
    desk.shows("The run is queued").await;
    let _worker = world.spawn(&mut command("worker"));
    desk.shows("def test_").await;

    world.ends_as(&refused, "refused").await;
    let pull_request = world.ends_as(&run, "reproduced").await["pull_request_url"].clone();
    desk.press("Cases").await;
    desk.submit(&[("search", "bills.py")]).await;
    desk.press("ZeroDivisionError in split_bill").await;
    desk.shows("The test was published").await;
    desk.press("Test and evidence").await;
    assert_eq!(
        desk.value_of("document.querySelector('a.primary').href")
            .await,
        pull_request
    );
    for text in ["total_cents", "verified", "Reading the repository"] {
        desk.shows(text).await;
    }
    assert!(
        !desk
            .client
            .source()
            .await
            .unwrap()
            .contains(ledger::CUSTOMER_EMAIL)
    );
    desk.visit(&format!("/installations/{id}")).await;
    desk.press("Try the last 50 issues").await;
    desk.shows("1 × no_repository_frame").await;
    let backfill = desk.client.current_url().await.unwrap().path().to_owned();
    assert_eq!(github.pull_requests().len(), 1);

    let phone = Browser::open(&world, &server.origin, "dark", 375).await;
    phone.visit("/").await;
    phone.inspect("sign-in").await;
    phone
        .submit(&[("email", "admin@example.com"), ("password", PASSWORD)])
        .await;
    let pages = [
        ("inbox", "/".to_owned(), "no_repository_frame"),
        ("case", format!("/cases/{run}"), "History"),
        ("refused-case", format!("/cases/{refused}"), "diagnosis.md"),
        ("runs", "/runs".to_owned(), MARKUP),
        ("run", format!("/runs/{run}"), "def test_"),
        ("refusal", format!("/runs/{refused}"), MARKUP),
        ("backfill", backfill, MARKUP),
        ("insights", "/insights".into(), "no_repository_frame"),
        ("installations", "/installations".into(), github::REPOSITORY),
        ("setup", format!("/installations/{id}"), "stored"),
        (
            "tested",
            format!("/installations/{id}#try"),
            "has no Python test",
        ),
        ("users", "/users".into(), "admin@example.com"),
        ("tokens", "/tokens".into(), "Make a token"),
    ];
    for (name, path, text) in &pages {
        for browser in [&desk, &phone] {
            browser.visit(path).await;
            browser.shows(text).await;
            browser.inspect(name).await;
        }
    }
}
