//! What to change so that the next event shows a value. The options differ between versions of sentry-sdk, and one
//! that a version lacks stops the service from starting.

use crate::python::observed::Reporter;

/// The locals that versions 1 and 2 replace before they send an event.
const SDK_DENYLIST: &str = "password passwd secret api_key apikey auth credentials mysql_pwd privatekey private_key \
    token session csrftoken sessionid x_csrftoken set_cookie cookie authorization x_api_key aiohttp_session csrf_token \
    csrf _csrf _csrf_token phpsessid _session symfony user_session _xsrf xsrf_token x_forwarded_for x_real_ip \
    ip_address remote_addr";
const SAFE_FIELDS: &str = "add its name to the project's Safe Fields in Sentry";

pub const FOR_CROWDED_FRAME: &str =
    "split the function, so that the value is among its first ten local variables";

/// Major and minor; absent where the event does not say.
#[derive(Debug, Clone, Copy)]
pub struct Sdk(Option<(u32, u32)>);

impl Sdk {
    pub fn of(reporter: Reporter) -> Self {
        match reporter {
            Reporter::Sdk(version) => Self(version),
            Reporter::Log => Self(None),
        }
    }

    pub fn for_no_locals(self) -> &'static str {
        match self.0 {
            Some((3.., _)) => {
                r#"set `data_collection={"stack_frame_variables": True}` in `sentry_sdk.init`"#
            }
            Some(version) if version >= (1, 17) => {
                "set `include_local_variables=True` in `sentry_sdk.init`"
            }
            Some(_) => "set `with_locals=True` in `sentry_sdk.init`",
            None => {
                "remove the option of `sentry_sdk.init` that turns local variables off: every version sends them"
            }
        }
    }

    /// `is_noted` is whether the event itself says that the SDK removed it.
    pub fn for_scrubbed(self, name: &str, is_noted: bool) -> String {
        let is_listed = SDK_DENYLIST
            .split(' ')
            .any(|listed| listed.eq_ignore_ascii_case(name));
        match self.0 {
            Some((3.., _)) => format!(
                "if it is no secret, {SAFE_FIELDS}, and lift any filter on it with \
                 `data_collection={{\"stack_frame_variables\": True}}` in `sentry_sdk.init`"
            ),
            _ if is_listed || is_noted => {
                "sentry-sdk removes a variable of that name before it sends the event: if it is no secret, rename it"
                    .to_owned()
            }
            _ => format!("if it is no secret, {SAFE_FIELDS}"),
        }
    }

    pub fn for_partly_scrubbed(self) -> String {
        format!("if it holds no secret, {SAFE_FIELDS}")
    }

    pub fn for_cut_text(self) -> String {
        let own_limit = match self.0 {
            Some(version) if version < (2, 34) => {
                "upgrade sentry-sdk to 2.34 or later, which cuts far less, and "
            }
            _ => "",
        };
        format!(
            "{own_limit}keep fewer or smaller locals in that function, since Sentry keeps about 2 KB of them in all"
        )
    }

    pub fn for_cut_container(self) -> &'static str {
        "keep the item that is being worked on in a local variable of its own"
    }

    pub fn for_opaque(self) -> &'static str {
        match self.0 {
            Some(version) if version >= (2, 13) => {
                "give its class a `__repr__` that shows its fields, or set `custom_repr` in `sentry_sdk.init`"
            }
            _ => "give its class a `__repr__` that shows its fields",
        }
    }
}

/// Each remedy is followed with the real SDK, which keeps its event and sends nothing.
#[cfg(test)]
mod sandboxed {
    use std::path::Path;

    use serde_json::Value;

    use super::*;
    use crate::config::tools;

    const PRODUCTION: &str = r#"
import json, sys, sentry_sdk
class Scan: pass
def work(session, basket, text, scan):
    a = b = c = d = e = f = 0
    eleventh = 11
    raise ValueError
def variables(options):
    events = []
    eval(f"sentry_sdk.init('http://key@127.0.0.1/1', default_integrations=False, before_send=keep, {options})",
         {"sentry_sdk": sentry_sdk, "keep": lambda event, hint: events.append(event)})
    try:
        work(7, 7, "x" * 1500, Scan())
    except ValueError:
        sentry_sdk.capture_exception()
    return events[0]["exception"]["values"][0]["stacktrace"]["frames"][-1].get("vars")
print(json.dumps([variables(options) for options in sys.argv[1:]], default=str))"#;

    async fn variables<const N: usize>(version: &str, options: [&str; N]) -> [Value; N] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("target/test-data/sentry-sdk-{version}"));
        if !folder.join("sentry_sdk").exists() {
            let install = [
                "-m",
                "pip",
                "install",
                "--no-compile",
                &format!("sentry-sdk=={version}"),
                "--target",
            ];
            tools::stdout(tools::command("python3").args(install).arg(&folder))
                .await
                .unwrap();
        }
        let mut python = tools::command("python3");
        python
            .args(["-S", "-c", PRODUCTION])
            .args(options)
            .env("PYTHONPATH", folder);
        let printed: Vec<Value> =
            serde_json::from_str(&tools::stdout(&mut python).await.unwrap()).unwrap();
        printed.try_into().unwrap()
    }

    #[tokio::test]
    async fn every_remedy_works_on_the_version_that_it_is_given_for() {
        for version in ["1.16.0", "1.45.1", "2.13.0", "2.34.0", "3.1.0"] {
            let mut numbers = version.split('.').map(|number| number.parse().unwrap());
            let sdk = Sdk(numbers.next().zip(numbers.next()));
            let switch = sdk.for_no_locals().split('`').nth(1).unwrap();
            let offers_repr = sdk.for_opaque().contains("custom_repr");
            let repr = if offers_repr {
                "custom_repr=lambda value: type(value).__name__"
            } else {
                ""
            };

            let [off, on, shown] =
                variables(version, [&switch.replace("True", "False"), switch, repr]).await;

            assert_eq!(
                (&off, &on["basket"]),
                (&Value::Null, &"7".into()),
                "{version}"
            );
            assert_eq!(shown["scan"] == "Scan", offers_repr, "{version}");
            assert!(
                on.get("f").is_some() && on.get("eleventh").is_none(),
                "{version}"
            );
            if version != "1.16.0" {
                assert_eq!(
                    sdk.for_scrubbed("session", false).contains("rename"),
                    on["session"] != "7",
                    "{version}"
                );
            }
            let is_cut = on["text"].as_str().unwrap().len() < 1500;
            assert_eq!(sdk.for_cut_text().contains("upgrade"), is_cut, "{version}");
        }
    }
}
