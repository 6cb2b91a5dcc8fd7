//! The rounds of one request for advice, each within the budget and in the audit trail.

use std::time::Duration;

use uuid::Uuid;

use super::Advisor;
use super::budget::{Call, Ledger, Usage};
use super::endpoint::{self, ANSWER_TOKENS, Completion, Message};
use crate::support::digest::sha256;
use crate::support::text::shorten;

const RETRIES: u32 = 2;
const FIRST_WAIT: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// Code takes three or four bytes to the token, so this errs on the dear side.
const BYTES_PER_TOKEN: usize = 2;
const LONGEST_ANSWER: usize = 40_000;

pub struct Conversation<'a, L> {
    advisor: &'a Advisor,
    ledger: &'a L,
    messages: Vec<Message>,
    pub usage: Usage,
}

impl<'a, L: Ledger> Conversation<'a, L> {
    pub fn new(advisor: &'a Advisor, ledger: &'a L, instructions: &str) -> Self {
        let messages = vec![Message {
            role: "system",
            content: instructions.to_owned(),
        }];
        Self {
            advisor,
            ledger,
            messages,
            usage: Usage::default(),
        }
    }

    /// The answer is untrusted text. The inner error says why it is of no use.
    pub async fn ask(&mut self, question: String) -> anyhow::Result<Result<String, String>> {
        self.messages.push(Message {
            role: "user",
            content: question,
        });
        let mut retries = 0;
        loop {
            let setback = match self.call().await? {
                Ok(Completion {
                    text, is_cut_off, ..
                }) => {
                    let text = shorten(&text, LONGEST_ANSWER);
                    // Some endpoints refuse a message that is empty.
                    let content = if text.is_empty() {
                        "…".to_owned()
                    } else {
                        text.clone()
                    };
                    self.messages.push(Message {
                        role: "assistant",
                        content,
                    });
                    return Ok(if is_cut_off {
                        Err("the answer was cut off, so keep it shorter".into())
                    } else {
                        Ok(text)
                    });
                }
                Err(setback) => setback,
            };
            let wait = setback.wait.unwrap_or(FIRST_WAIT * 2u32.pow(retries));
            if !setback.may_pass || retries == RETRIES || wait > LONGEST_WAIT {
                return Err(setback.into());
            }
            retries += 1;
            tokio::time::sleep(wait).await;
        }
    }

    async fn call(&mut self) -> anyhow::Result<Result<Completion, endpoint::Setback>> {
        let Advisor { config, client } = self.advisor;
        let prompt = serde_json::to_string(&self.messages)?;
        let reserved = config.usage(
            u32::try_from(prompt.len().div_ceil(BYTES_PER_TOKEN))?,
            ANSWER_TOKENS,
        );
        let mut call = Call {
            id: Uuid::now_v7(),
            model: config.model.clone(),
            prompt_sha256: sha256(&prompt),
            answer_sha256: None,
            reported_tokens: None,
            usage: reserved,
        };
        self.ledger.reserve(&call, &config.limits).await?;
        let outcome = endpoint::complete(client, config, &self.messages).await;
        match &outcome {
            Ok(completion) => {
                (call.answer_sha256, call.reported_tokens) =
                    (Some(sha256(&completion.text)), completion.tokens);
                call.usage = completion
                    .tokens
                    .map_or(reserved, |(prompt, answer)| config.usage(prompt, answer));
            }
            Err(setback) if setback.may_be_charged => {}
            Err(_) => call.usage = Usage::default(),
        }
        self.usage = self.usage + call.usage;
        self.ledger.settle(&call, reserved).await?;
        Ok(outcome)
    }
}
