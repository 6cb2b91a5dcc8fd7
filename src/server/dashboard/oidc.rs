//! Single sign-on through OpenID Connect: the code flow, with PKCE. It admits only users whom an admin has added.

use std::sync::Arc;

use anyhow::Context;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use axum_extra::extract::CookieJar;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreProviderMetadata};
use openidconnect::{
    AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, IssuerUrl, Nonce, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl,
    Scope,
};
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::Page;
use super::sign_in::{begin_session, cookie, form_with};
use crate::http::{self, Answer};
use crate::server::{App, Problem};
use crate::store::User;

/// Holds the state, the nonce and the PKCE verifier, which ties the provider's answer to this browser.
const FLOW_COOKIE: &str = "crashcase_oidc";

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

#[derive(Deserialize)]
pub struct Callback {
    code: Option<String>,
    state: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Unreachable(anyhow::Error);

pub async fn begin(State(app): State<Arc<App>>, jar: CookieJar) -> Page {
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let (url, state, nonce) = client(&app)
        .await?
        .authorize_url(
            CoreAuthenticationFlow::AuthorizationCode,
            CsrfToken::new_random,
            Nonce::new_random,
        )
        .add_scope(Scope::new("email".into()))
        .set_pkce_challenge(challenge)
        .url();
    let flow = format!(
        "{}.{}.{}",
        state.secret(),
        nonce.secret(),
        verifier.secret()
    );
    Ok((
        jar.add(cookie(&app, FLOW_COOKIE, flow)),
        Redirect::to(url.as_str()),
    )
        .into_response())
}

pub async fn finish(
    State(app): State<Arc<App>>,
    Query(callback): Query<Callback>,
    jar: CookieJar,
) -> Page {
    let flow = jar
        .get(FLOW_COOKIE)
        .map(|cookie| cookie.value().to_owned())
        .unwrap_or_default();
    let jar = jar.remove(cookie(&app, FLOW_COOKIE, String::new()));
    let error = match identify(&client(&app).await?, callback, &flow).await {
        Ok((identity, email)) => match app
            .services
            .store
            .user_by_oidc(&identity, email.as_deref())
            .await?
        {
            Some(user) => return begin_session(&app, jar, user).await,
            None => "No user here has that verified address. Ask an admin to add you.",
        },
        Err(error) => {
            tracing::warn!(error = format!("{error:#}"), "single sign-on failed");
            "Single sign-on failed. Try again; the server's log has the cause."
        }
    };
    Ok((
        jar,
        form_with(&app, StatusCode::FORBIDDEN, Some(error)).await?,
    )
        .into_response())
}

/// The issuer with the subject, and the address if the provider has verified it.
async fn identify(
    client: &Client,
    callback: Callback,
    flow: &str,
) -> anyhow::Result<(String, Option<String>)> {
    let [state, nonce, verifier] = flow.split('.').collect::<Vec<_>>()[..] else {
        anyhow::bail!("this browser did not begin a sign-in")
    };
    anyhow::ensure!(
        callback.state.as_deref() == Some(state),
        "the answer belongs to another sign-in"
    );
    let code = AuthorizationCode::new(callback.code.context("the provider refused")?);
    let exchange = client
        .exchange_code(code)?
        .set_pkce_verifier(PkceCodeVerifier::new(verifier.into()));
    let tokens = exchange.request_async(&send).await?;
    let token = tokens
        .extra_fields()
        .id_token()
        .context("the provider sent no ID token")?;
    let claims = token.claims(&client.id_token_verifier(), &Nonce::new(nonce.into()))?;
    let email = claims
        .email()
        .filter(|_| claims.email_verified() == Some(true));
    let identity = format!("{} {}", claims.issuer().as_str(), claims.subject().as_str());
    Ok((
        identity,
        email.and_then(|email| User::check_email(email).ok()),
    ))
}

/// Discovered at each sign-in, so that the provider may change its keys at any time.
async fn client(app: &App) -> Result<Client, Problem> {
    let settings = &app.services.settings;
    let oidc = settings
        .oidc
        .as_ref()
        .ok_or(Problem::not_found("way to sign in"))?;
    let issuer = IssuerUrl::new(oidc.issuer.clone()).context("the OIDC issuer is not a URL")?;
    let provider = CoreProviderMetadata::discover_async(issuer, &send)
        .await
        .context("could not read the OIDC provider")?;
    let callback = RedirectUrl::new(settings.public_url() + "/sign-in/oidc/callback")
        .context("the public URL is not one")?;
    let secret = ClientSecret::new(oidc.client_secret.expose_secret().to_owned());
    Ok(CoreClient::from_provider_metadata(
        provider,
        ClientId::new(oidc.client_id.clone()),
        Some(secret),
    )
    .set_redirect_uri(callback))
}

async fn send(request: HttpRequest) -> Result<Answer, Unreachable> {
    let sending = async {
        let request =
            reqwest::RequestBuilder::from_parts(http::builder().build()?, request.try_into()?);
        Ok(http::send(request).await?)
    };
    sending.await.map_err(Unreachable)
}
