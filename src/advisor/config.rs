//! The advisor's settings. Without an address there is no advisor.

use secrecy::SecretString;

use super::budget::{Limits, Usage};
use crate::config::settings::{SettingError, parsed, variable};
use crate::support::validate::{line, web_address};

const DEFAULT_LIMITS: Limits = Limits {
    run: Usage {
        tokens: 100_000,
        microdollars: 1_000_000,
    },
    day: Usage {
        tokens: 1_000_000,
        microdollars: 10_000_000,
    },
};
const TOKEN_FIELDS: [&str; 2] = ["max_completion_tokens", "max_tokens"];

#[derive(Debug, Clone)]
pub struct Config {
    pub url: String,
    pub model: String,
    pub key: Option<SecretString>,
    /// The request's field that limits the answer. OpenAI's newer models take only one, and Ollama only the other.
    pub token_field: &'static str,
    /// Dollars for a million tokens of prompt, and of answer.
    pub prices: (f64, f64),
    pub limits: Limits,
    /// Whether the operator lets this very endpoint see a refused crash's redacted values.
    pub sees_values: bool,
}

impl Config {
    pub fn from_env() -> Result<Option<Self>, SettingError> {
        let Some(url) = variable("CRASHCASE_ADVISOR_URL") else {
            return Ok(None);
        };
        let url = endpoint("CRASHCASE_ADVISOR_URL", &url)?;
        let trusted = variable("CRASHCASE_ADVISOR_VALUES_FOR")
            .map(|it| endpoint("CRASHCASE_ADVISOR_VALUES_FOR", &it));
        let sees_values = trusted.transpose()?.is_some_and(|trusted| trusted == url);
        let model = variable("CRASHCASE_ADVISOR_MODEL")
            .and_then(|name| line(&name).ok())
            .ok_or_else(|| {
                SettingError::new(
                    "the advisor has no model",
                    "set CRASHCASE_ADVISOR_MODEL to a name that the endpoint knows",
                )
            })?;
        let token_field = match variable("CRASHCASE_ADVISOR_TOKEN_FIELD") {
            None => TOKEN_FIELDS[usize::from(!url.starts_with("https://api.openai.com/"))],
            Some(given) => TOKEN_FIELDS
                .into_iter()
                .find(|field| given.eq_ignore_ascii_case(field))
                .ok_or_else(|| {
                    let problem = format!("CRASHCASE_ADVISOR_TOKEN_FIELD cannot be `{given}`");
                    SettingError::new(problem, "set it to max_completion_tokens or max_tokens")
                })?,
        };
        let (prompt_price, answer_price) = (dollars("PROMPT_PRICE")?, dollars("ANSWER_PRICE")?);
        let (run_cost, day_cost) = (dollars("RUN_DOLLARS")?, dollars("DAY_DOLLARS")?);
        let prices = match prompt_price.zip(answer_price) {
            Some(prices) => prices,
            None if [prompt_price, answer_price, run_cost, day_cost] == [None; 4] => (0.0, 0.0),
            None => {
                return Err(SettingError::new(
                    "the advisor's cost cannot be counted without both of its prices",
                    "set CRASHCASE_ADVISOR_PROMPT_PRICE and CRASHCASE_ADVISOR_ANSWER_PRICE",
                ));
            }
        };
        let limit = |name: &str, cost: Option<f64>, default: Usage| {
            let tokens = parsed::<u32>(
                &format!("CRASHCASE_ADVISOR_{name}"),
                "a whole number of tokens, such as 100000",
            )?;
            Ok::<_, SettingError>(Usage {
                tokens: tokens.map_or(default.tokens, i64::from),
                microdollars: cost.map_or(default.microdollars, |dollars| {
                    (dollars * 1e6).round() as i64
                }),
            })
        };
        let limits = Limits {
            run: limit("RUN_TOKENS", run_cost, DEFAULT_LIMITS.run)?,
            day: limit("DAY_TOKENS", day_cost, DEFAULT_LIMITS.day)?,
        };
        let key = variable("CRASHCASE_ADVISOR_KEY").map(SecretString::from);
        Ok(Some(Self {
            url,
            model,
            key,
            token_field,
            prices,
            limits,
            sees_values,
        }))
    }

    pub fn usage(&self, prompt_tokens: u32, answer_tokens: u32) -> Usage {
        let cost =
            f64::from(prompt_tokens) * self.prices.0 + f64::from(answer_tokens) * self.prices.1;
        Usage {
            tokens: i64::from(prompt_tokens) + i64::from(answer_tokens),
            microdollars: cost.ceil() as i64,
        }
    }
}

fn endpoint(name: &str, url: &str) -> Result<String, SettingError> {
    web_address(
        url.trim_end_matches('/')
            .trim_end_matches("/chat/completions"),
    )
    .map_err(|problem| {
        SettingError::new(format!("{name} {problem}"), "write it as https://HOST/v1")
    })
}

fn dollars(name: &str) -> Result<Option<f64>, SettingError> {
    let (name, expected) = (
        format!("CRASHCASE_ADVISOR_{name}"),
        "dollars from 0 to 100000, such as 2.50",
    );
    match parsed::<f64>(&name, expected)? {
        Some(amount) if !(0.0..=1e5).contains(&amount) => Err(SettingError::new(
            format!("{name} cannot be `{amount}`"),
            format!("set it to {expected}"),
        )),
        amount => Ok(amount),
    }
}
