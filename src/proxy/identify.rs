//! Identifies a request's client by trying each source of a name in order, and refuses it if a login is required.

use std::rc::Rc;

use http::header::{ORIGIN, UPGRADE};
use http::request::Parts;

use super::account::{Account, FailedCalls};
use super::context::ProxyContext;
use super::head::OwnOrigin;
use super::state::ClientConnection;
use super::tiers;
use crate::login::{AuthClient, Login, Reason, Rejection, Requested};
use crate::policy::{Client, Credentials, KeySource, Matched};
use crate::reply::{LoginRefusal, LoginStatus, Refusal};
use crate::telemetry::LoginEvent;

const LONGEST_QUOTE: usize = 200;

/// One request, whose client is known only by its address so far.
pub(super) struct Identification<'a> {
    pub context: &'a ProxyContext,
    pub connection: &'a ClientConnection,
    pub head: &'a Parts,
    /// `None` for `/rate_limits/me`.
    pub route: Option<&'a Matched<'a>>,
}

impl<'a> Identification<'a> {
    /// Gives `client` the first name that a source yields. If there is none, returns why it is not logged in.
    pub(super) async fn run(&self, client: &mut Client) -> Option<Rejection> {
        let context = self.context;
        let (policy, recorder) = (&context.settings().policy, &context.services.recorder);
        let tokens = context.snapshot.logins.tokens.as_ref();
        let required = self.route.is_some_and(Matched::requires_login);
        let cross_origin = context.settings().reads_cookies
            && self.own_origin().is_foreign_write(self.head, context.settings().cors.as_ref());
        let request = Credentials { head: self.head, cross_origin };

        let mut by_token = Rejection::from(Reason::Missing);
        let mut by_app = Rejection::from(Reason::Missing);
        for source in policy.key_sources() {
            match (source, tokens, &context.auth) {
                (KeySource::Jwt, Some(tokens), _) => match tokens.login(request, recorder).await {
                    Ok(name) => policy.rename(client, &name),
                    Err(rejection) => by_token = rejection,
                },
                (KeySource::Auth, _, Some(app)) => match Box::pin(self.ask(app, request, client)).await {
                    Ok(name) => policy.rename(client, &name),
                    Err(rejection) => by_app = rejection,
                },
                _ if required => {}
                // Anyone can write an access key, and a WebSocket's 101 does not say that storage has checked it.
                (KeySource::S3, ..) if self.head.headers.contains_key(UPGRADE) => {}
                _ => source.unverified_name(request).iter().for_each(|name| policy.rename(client, name)),
            }
            if client.is_named() {
                break;
            }
        }
        // If a later source named the client, the malformed token was a credential of another kind, not a bad JWT.
        let for_other_source = by_token.reason == Reason::Malformed && client.is_named();
        if let Some(tokens) = tokens.filter(|_| by_token.reason != Reason::Missing && !for_other_source) {
            tokens.report(&by_token, client.address_id(), recorder);
        }
        if client.is_named() {
            tiers::apply_assignment(context, client);
            return None;
        }
        let rejection = by_token.or(by_app);
        if rejection.reason == Reason::CrossOrigin {
            self.warn_of_origin();
        }
        Some(rejection)
    }

    /// Refuses a `client` that has no name, unless its route lets it pass as its address.
    pub(super) async fn enforce(
        &self,
        rejection: Rejection,
        client: &Client,
        account: &mut Account,
    ) -> Result<(), Refusal> {
        let (policy, recorder) = (&self.context.settings().policy, &self.context.services.recorder);
        // These rejections are temporary, and the user may turn out to have a tier that is not blocked.
        let is_passing =
            matches!(rejection.reason, Reason::Expired | Reason::KeysUnavailable | Reason::AuthUnavailable);
        match self.counted_route() {
            // The client will be refused as blocked instead, which charges nothing.
            _ if policy.is_blocked(client) && !is_passing => return Ok(()),
            Some(route) if rejection.reason == Reason::TooManyFailures => {
                Box::pin(account.refuse_call(policy.call_counters(route, client), &client.id)).await?;
            }
            Some(route) if route.requires_login() => {
                recorder.login(LoginEvent::RefusedLogin, rejection.reason.label());
                Box::pin(account.charge_refused_login(policy.refusal_counters(route, client), &client.id)).await?;
            }
            _ => return Ok(()),
        }
        Err(refusal(rejection))
    }

    /// The route, unless there is none or it is free. The client's identity then does not affect the answer.
    fn counted_route(&self) -> Option<&'a Matched<'a>> {
        self.route.filter(|route| !route.is_free())
    }

    async fn ask(&self, app: &Rc<AuthClient>, request: Credentials<'_>, client: &Client) -> Login {
        let OwnOrigin { secure, authority: host } = self.own_origin();
        let address = client.forwarded.unwrap_or(self.connection.address());
        let call = app.call(request, &Requested { secure, host, address }).ok_or(Reason::AuthUnavailable)?;
        let route = self.counted_route();
        if route.is_none() && !call.has_credentials() {
            return Err(Reason::Missing.into());
        }
        // A visitor without credentials on an open route has not failed at anything.
        let counts = call.has_credentials() || route.is_some_and(Matched::requires_login);
        let limit = || {
            let policy = &self.context.settings().policy;
            let counters =
                route.map_or_else(|| policy.free_call_counters(client), |it| policy.call_counters(it, client));
            (!counters.failures.is_empty()).then(|| FailedCalls {
                services: self.context.services.clone(),
                counters,
                counts,
            })
        };
        call.ask(&client.id, limit).await
    }

    /// Warns that cookies were ignored. The usual cause is not another site, but a proxy in front that changed `Host`.
    fn warn_of_origin(&self) {
        if self.context.snapshot.logins.warnings.allows("cross_origin") {
            let origin = self.head.headers.get(ORIGIN).and_then(|origin| origin.to_str().ok()).unwrap_or("");
            let OwnOrigin { secure, authority } = self.own_origin();
            tracing::warn!(
                "ignored the cookies of a write from origin {:?}, which is neither ours ({:?}) nor in cors.origins",
                &origin[..origin.len().min(LONGEST_QUOTE)],
                format!("{}://{authority}", if secure { "https" } else { "http" }),
            );
        }
    }

    fn own_origin(&self) -> OwnOrigin<'_> {
        let proxied = self.connection.peer(&self.context.snapshot).trusted;
        OwnOrigin::of(&self.head.headers, self.connection.socket.is_encrypted(), proxied)
    }
}

fn refusal(Rejection { reason, challenges, .. }: Rejection) -> Refusal {
    let status = match reason {
        Reason::Missing => LoginStatus::Missing,
        Reason::Forbidden => LoginStatus::Forbidden,
        Reason::KeysUnavailable | Reason::AuthUnavailable | Reason::TooManyFailures => LoginStatus::Unavailable,
        _ => LoginStatus::Invalid,
    };
    Refusal::Login(Box::new(LoginRefusal { status, reason: reason.label(), message: reason.to_string(), challenges }))
}
