//! The way through: match the route, identify the client, admit, meter the body, store, settle, reply.

mod account;
mod context;
mod endpoints;
mod guard;
mod head;
mod log_record;
mod request_body;
mod response_body;
mod state;
mod upstream;

use std::rc::Rc;

use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::{Body, Incoming};

use crate::policy::RouteError;
use crate::reply::Refusal;
use account::reservation::Refund;
pub(crate) use context::{ConfigSnapshot, ProxyContext, Services};
use guard::RequestGuard;
use head::rewrite;
use head::summary::HeaderSummary;
use request_body::MeteredRequestBody;
use request_body::client::ClientBody;
pub(crate) use request_body::client::STREAMS_PER_CONNECTION_WINDOW;
pub(crate) use response_body::MeteredResponseBody;
use response_body::ResponseSource;
pub(crate) use response_body::timeout::with_send_timeout;
pub(crate) use state::connection::ClientConnection;
pub(crate) use state::settings::{Endpoints, ResourceLimits, RouteSettings, Settings, Timeouts};

/// Answers one request. Dropping the future, or the reply's body, settles what is open.
pub(crate) fn handle(
    context: Rc<ProxyContext>,
    connection: Rc<ClientConnection>,
    request: Request<Incoming>,
) -> impl Future<Output = Response<MeteredResponseBody>> {
    let (head, body) = request.into_parts();
    let summary = HeaderSummary::of(&head.headers);
    let mut client_body = ClientBody::new(body, &head, summary, &connection, context.settings());
    let mut guard = RequestGuard::open(context.clone(), connection, &head, summary);
    async move {
        let outcome = pass(&context, &mut guard, head, summary, &mut client_body).await;
        let reply = guard.reply(outcome, &mut client_body).await;
        client_body.drain_in_background();
        reply
    }
}

async fn pass(
    context: &ProxyContext,
    guard: &mut RequestGuard,
    mut head: Parts,
    summary: HeaderSummary,
    client_body: &mut ClientBody,
) -> Result<Response<ResponseSource>, Refusal> {
    let Settings { policy, limits, .. } = context.settings();
    guard.connection.check_admitted()?;
    rewrite::normalise(&mut head, summary, client_body, limits)?;
    client_body.confirm_if_empty().await?;
    if let Some(answer) = endpoints::answer(context, &guard.connection, &head) {
        return answer.await.map(|response| response.map(ResponseSource::from));
    }

    let storage = {
        let route = policy.route(&head.method, rewrite::host(&head), head.uri.path()).map_err(no_route)?;
        guard.take_route(&route);
        let client = policy.identify(&guard.connection.peer(context), &head.headers, &head.uri);
        guard.account.open(policy.counters(&route, &client), &client);
        context.storage(route.index)
    };
    let account = &mut guard.account;
    account.admit(client_body.declared()).await?;

    rewrite::add_forwarded(&mut head, &guard.connection, guard.connection.peer(context).trusted);
    let answer = storage.send(head, &mut MeteredRequestBody::new(client_body, account, context), context).await;
    account.refund_upload(Refund::after(&answer)).await;

    let response = answer?;
    account.admit_download(response.body().size_hint().exact(), guard.method.is_safe()).await?;
    Ok(response)
}

fn no_route(error: RouteError) -> Refusal {
    let status = match error {
        RouteError::NotFound => StatusCode::NOT_FOUND,
        RouteError::Ambiguous | RouteError::Malformed => StatusCode::BAD_REQUEST,
    };
    Refusal::failed(status, error.to_string())
}
