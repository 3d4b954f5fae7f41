//! Putting pages behind a token.

use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header::WWW_AUTHENTICATE},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
};

use crate::token::Token;

/// Guards the routes that `router` has by now.
pub(crate) fn guarded<S>(router: Router<S>, token: Option<Token>) -> Router<S>
where
    S: Clone + Send + Sync + 'static,
{
    match token {
        Some(token) => router.route_layer(from_fn_with_state(token, guard)),
        None => router,
    }
}

/// Has the routes that `router` has by now tell strangers their status alone.
pub(crate) fn terse<S>(router: Router<S>, token: Option<Token>) -> Router<S>
where
    S: Clone + Send + Sync + 'static,
{
    match token {
        Some(token) => router.route_layer(from_fn_with_state(token, shorten)),
        None => router,
    }
}

fn admits(token: &Token, request: &Request) -> bool {
    token.admits(request.headers()) || token.admits_a_browser(request.headers())
}

async fn shorten(State(token): State<Token>, request: Request, next: Next) -> Response {
    let is_admitted = admits(&token, &request);
    let response = next.run(request).await;
    match is_admitted || response.status().is_success() {
        true => response,
        false => (response.status(), "the token shows why\n").into_response(),
    }
}

async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    if admits(&token, &request) {
        return next.run(request).await;
    }
    let why = "this needs the token, as `Authorization: Bearer`, or as the password of any user\n";
    let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="shardis""#)];
    (StatusCode::UNAUTHORIZED, challenge, why).into_response()
}
