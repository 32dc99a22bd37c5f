//! Finds a request's token, and the user for whom it stands.

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use ozone_core::clock::now_ms;
use ozone_core::webhdfs_token::Token;
use serde_json::json;

use super::exception::{Class, Result};
use super::json;
use super::request::Parameters;
use crate::gateway::Gateway;
use crate::protocol::error::Error;
use crate::protocol::headers::header;
use crate::protocol::reply::Reply;
use crate::request::context::RequestContext;
use crate::signature::Signer;

/// The path at which Hadoop's OAuth2 provider asks for a bearer token.
pub const TOKEN_ENDPOINT: &str = "/oauth2/token";
const MAX_FORM_BYTES: usize = 4096;

/// Verifies the request's token, and counts the request against its user. `user.name` is ignored, because Hadoop sends
/// the name of the local account beside a bearer token.
pub async fn authenticate(
    gateway: &Gateway,
    context: &RequestContext,
    parameters: &Parameters,
    headers: &HeaderMap,
) -> Result<Signer> {
    let text = find_token(parameters, headers)?;
    admit(gateway, context, &parse(&text)?).await
}

/// Answers OAuth2's grant of client credentials, whose secret is a token, with that same token. Hadoop has no provider
/// that sends a bearer token straight from its configuration.
pub async fn answer_token_request(
    gateway: &Gateway,
    context: &RequestContext,
    mut body: impl Stream<Item = Result<Bytes, Error>> + Unpin,
) -> Result<Reply> {
    let mut form = Vec::new();
    while let Some(piece) = body.try_next().await? {
        if form.len() + piece.len() > MAX_FORM_BYTES {
            return Err(Class::IllegalArgument.because(format!("the form may take at most {MAX_FORM_BYTES} bytes")));
        }
        form.extend_from_slice(&piece);
    }
    let fields = Parameters::parse(&form)?;
    let (Some("client_credentials"), Some(text)) = (fields.get("grant_type"), fields.get("client_secret")) else {
        let message = "the form needs grant_type=client_credentials, and a token as its client_secret";
        return Err(Class::IllegalArgument.because(message));
    };
    let token = parse(text)?;
    admit(gateway, context, &token).await?;
    let seconds_left = token.expires_at_seconds.saturating_sub(now_ms() / 1000);
    Ok(json::reply(&json!({ "access_token": text.trim(), "token_type": "Bearer", "expires_in": seconds_left })))
}

fn find_token(parameters: &Parameters, headers: &HeaderMap) -> Result<String> {
    if parameters.get("doas").is_some() {
        return Err(Class::AccessControl.because("doas is not allowed: a token stands only for its own user"));
    }
    let authorization = header(headers, AUTHORIZATION.as_str())?.unwrap_or_default();
    let bearer = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    match (parameters.get("delegation"), bearer) {
        (Some(token), None) | (None, Some((_, token))) => Ok(token.to_owned()),
        (Some(_), Some(_)) => Err(Class::IllegalArgument.because("a request may carry only one token")),
        (None, None) => Err(Class::AccessControl
            .because("the request needs a token from `ozone fs token`, in `delegation` or as a bearer token")),
    }
}

/// Parses a token. One that was read from a file may still have its line end.
fn parse(text: &str) -> Result<Token<'_>> {
    Token::parse(text.trim()).map_err(|cause| Class::AccessControl.because(cause))
}

async fn admit(gateway: &Gateway, context: &RequestContext, token: &Token<'_>) -> Result<Signer> {
    let credentials = gateway.credentials(&token.access_key).await?;
    let signer = credentials.verify_webhdfs_token(token, now_ms())?;
    context.admit(&signer)?;
    Ok(signer)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    #[test]
    fn a_request_needs_exactly_one_token_and_no_other_user() {
        for (query, headers, expected) in [
            ("delegation=t&user.name=admin", "", Ok("t")),
            ("user.name=admin", "authorization: bearer t", Ok("t")),
            ("user.name=admin", "", Err(Class::AccessControl)),
            ("user.name=admin&delegation=", "authorization: Basic YTpi", Err(Class::AccessControl)),
            ("delegation=t&doAs=admin", "", Err(Class::AccessControl)),
            ("delegation=t", "authorization: Bearer u", Err(Class::IllegalArgument)),
        ] {
            let parameters = Parameters::parse(query.as_bytes()).unwrap();
            let found = find_token(&parameters, &head(&format!("GET /\n{headers}")).headers);
            assert_eq!(found.as_deref().map_err(|exception| exception.class), expected, "{query} {headers}");
        }
    }
}
