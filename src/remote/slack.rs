//! Tells a Slack channel of a new test, through an incoming webhook.
//!
//! Slack has no idempotency key and nothing to look a message up by. So one whose answer is lost is not sent again.

use anyhow::anyhow;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use crate::http::{self, Answer, DEFAULT_WAIT, Guard, Service, ServiceError};
use crate::support::text::{printable, shorten};

pub fn unconfirmed() -> ServiceError {
    ServiceError::lasting(
        "Slack did not confirm the message, which is not sent twice",
        "look in the channel",
    )
}

/// `title` and `detail` may hold event text, so they go where Slack reads no markup.
pub fn message(title: &str, detail: &str, link: Option<&str>) -> Value {
    let plain = |text: &str| json!({"type": "plain_text", "text": shorten(&printable(text), 500), "emoji": false});
    let mut blocks = vec![json!({"type": "section", "text": plain(title)})];
    blocks.extend(link.map(|url| {
        let url = url.replace('&', "&amp;").replace('<', "%3C").replace('>', "%3E").replace('|', "%7C");
        let text = json!({"type": "mrkdwn", "text": format!("<{url}|Open the pull request>"), "verbatim": true});
        json!({"type": "section", "text": text})
    }));
    blocks.push(json!({"type": "context", "elements": [plain(detail)]}));
    json!({"text": "crashcase reproduced a crash", "blocks": blocks, "unfurl_links": false, "unfurl_media": false})
}

/// A passing error means that nothing was posted.
pub async fn post(url: &SecretString, guard: &Guard, message: &Value) -> Result<(), ServiceError> {
    let client = http::client(url.expose_secret(), guard).await?;
    match http::send(client.post(url.expose_secret()).json(message)).await {
        Ok(answer) => meaning(&answer),
        Err(error) if error.may_have_arrived => Err(unconfirmed()),
        Err(error) => Err(anyhow!(error).context("could not reach Slack").into()),
    }
}

/// Sends an empty message. A live webhook refuses that as malformed, and a dead one as unknown.
pub async fn check(url: &SecretString, guard: &Guard) -> Result<(), ServiceError> {
    let client = http::client(url.expose_secret(), guard).await?;
    let answer = http::send(client.post(url.expose_secret()).json(&json!({}))).await;
    let answer = answer.map_err(|error| anyhow!(error).context("could not reach Slack"))?;
    if answer.status() == 400 {
        Ok(())
    } else {
        meaning(&answer)
    }
}

fn meaning(answer: &Answer) -> Result<(), ServiceError> {
    // Slack answers with one word. Anything else could repeat the URL, which is the secret.
    let is_word = |body: &&str| {
        body.len() < 40
            && body
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    let word = str::from_utf8(answer.body())
        .ok()
        .filter(is_word)
        .unwrap_or_default();
    let message = format!("Slack answered {} {word}", answer.status().as_u16());
    match answer.status().as_u16() {
        200..300 => Ok(()),
        429 => {
            let wait = http::requested_wait(answer.headers(), None).unwrap_or(DEFAULT_WAIT);
            Err(ServiceError::RateLimited {
                service: Service::Slack,
                wait,
            })
        }
        // A gateway that gave up waiting says nothing about the message.
        504 => Err(unconfirmed()),
        500.. => Err(anyhow!(message).into()),
        _ => Err(ServiceError::lasting(
            message,
            "make a new incoming webhook for an open channel, and store its URL",
        )),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded;

    proptest! {
        #![proptest_config(seeded::config(200))]

        #[test]
        fn no_text_becomes_a_mention(text in seeded::text_from(&["<!channel>", "<@U1>", "|", ">", "@here", "&"])) {
            let message = message(&text, &text, Some(&format!("https://git.test/{text}")));

            let blocks = &message["blocks"];
            prop_assert_eq!([&blocks[0]["text"]["type"], &blocks[2]["elements"][0]["type"]], ["plain_text"; 2]);
            let link = blocks[1]["text"]["text"].as_str().unwrap();
            prop_assert_eq!(link.matches(['<', '|', '>']).collect::<String>(), "<|>");
        }
    }
}
