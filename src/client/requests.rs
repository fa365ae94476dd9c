//! The requests that a client makes: discovery, tokens and revocation.

use std::time::SystemTime;

use secrecy::ExposeSecret;

use super::{
    auth::AuthMethod,
    config::{Config, EndpointSource},
    draft::Draft,
    endpoint::{Endpoint, Endpoints},
    grant::{GrantForm, Request},
    reply::{Reply, ReplyFields, Wanted},
    transport::{HttpRequest, retry_if_stale},
};
use crate::{
    error::{Error, ErrorKind},
    token::{Token, TokenKind},
};

const ISSUER_HINT: &str = "if it is the issuer, pass it to `OAuthClient::discover`";

/// What a token request presents in exchange for the token.
#[derive(Clone, Copy)]
pub(super) enum Basis<'a> {
    Grant(&'a dyn GrantForm),
    /// A refresh token, and the grant that it came from, if the client has one.
    RefreshToken(&'a str, Option<&'a dyn GrantForm>),
}

impl Config {
    pub(super) async fn request_token(
        &self,
        basis: Basis<'_>,
        scope: &str,
    ) -> Result<Token, Error> {
        let endpoint = &self.endpoints().await?.token;
        let draft_at = |now| self.draft_token_request(endpoint, basis, scope, now);
        let read = |reply: &Reply, draft: &Draft| match reply
            .token(&draft.mask, self.wanted_token(basis))
        {
            Ok(token) => Ok(self.bind(token).ending_by(draft.token_ends_by)),
            Err(error) if self.may_be_given_issuer(&error) => Err(error.with_hint(ISSUER_HINT)),
            Err(error) => Err(error),
        };
        retry_if_stale(|| self.post(endpoint, draft_at, read)).await
    }

    fn wanted_token(&self, basis: Basis<'_>) -> Wanted {
        match basis {
            _ if !self.uses_id_token => Wanted::AccessToken { sent_proof: self.has_dpop() },
            Basis::RefreshToken(_, None) => Wanted::IdTokenOfRefresh,
            _ => Wanted::IdToken,
        }
    }

    fn may_be_given_issuer(&self, error: &Error) -> bool {
        matches!(*self.server, EndpointSource::Known(_)) && error.suggests_wrong_url()
    }

    /// Builds a token request. Any JWT that is signed for it has `now` as its time.
    async fn draft_token_request(
        &self,
        endpoint: &Endpoint,
        basis: Basis<'_>,
        scope: &str,
        now: SystemTime,
    ) -> Result<Draft, Error> {
        let mut draft = Draft::new(endpoint, &self.headers, now);
        draft.encoding = self.encoding;
        draft.scope = scope.to_owned();
        let mut request =
            Request { draft, scope, audience: &endpoint.audience, params: &self.params };
        match basis {
            Basis::Grant(grant) => grant.fill(&mut request).await?,
            Basis::RefreshToken(refresh_token, _) => {
                request.draft.is_sent_once = true;
                request.draft.field("grant_type", "refresh_token");
                request.draft.secret_field("refresh_token", refresh_token);
            }
        }
        let Request { mut draft, scope, params, .. } = request;
        if let Basis::Grant(grant) | Basis::RefreshToken(_, Some(grant)) = basis {
            for (name, value) in grant.targets() {
                draft.field(name, value);
            }
        }
        if !scope.is_empty() {
            draft.field("scope", scope);
        }
        for (name, value) in params {
            draft.param(name, value.expose_secret());
        }
        self.authenticate(&mut draft, self.auth_method, endpoint).await?;
        Ok(draft)
    }

    pub(super) async fn revoke(&self, token: &str, kind: TokenKind) -> Result<(), Error> {
        let endpoint = self.revocation_endpoint().await?;
        let hint = match kind {
            TokenKind::Access => "access_token",
            TokenKind::Refresh => "refresh_token",
        };
        let draft_at = |now| async move {
            let mut draft = Draft::new(endpoint, &self.headers, now);
            draft.secret_field("token", token);
            draft.field("token_type_hint", hint);
            self.authenticate(&mut draft, self.revocation_auth_method, endpoint).await?;
            Ok(draft)
        };
        let read = |reply: &Reply, draft: &Draft| reply.confirmation(&draft.mask);
        retry_if_stale(|| self.post(endpoint, draft_at, read)).await
    }

    pub(super) async fn endpoints(&self) -> Result<&Endpoints, Error> {
        match &*self.server {
            EndpointSource::Known(endpoints) => Ok(endpoints),
            EndpointSource::Discovered(discovery, found) => {
                found.get_or_try_init(|| discovery.run(|place| self.metadata(place))).await
            }
        }
    }

    async fn revocation_endpoint(&self) -> Result<&Endpoint, Error> {
        match (&self.endpoints().await?.revocation, &*self.server) {
            (Err(missing), EndpointSource::Discovered(discovery, _))
                if missing.kind() == ErrorKind::Unsupported =>
            {
                let found = discovery.find_revocation(|place| self.metadata(place)).await;
                found
                    .map_err(|error| error.with_hint("if that lasts, set `revocation_url`"))?
                    .ok_or_else(|| missing.clone())
            }
            (known, _) => known.as_ref().map_err(Error::clone),
        }
    }

    async fn metadata(&self, place: Endpoint) -> Result<ReplyFields, Error> {
        let draft = Draft::new(&place, &self.headers, SystemTime::now());
        let reply = retry_if_stale(|| self.send(&place, draft.get(&place), &draft)).await?;
        reply.document(&draft.mask).map_err(|error| error.about(&place))
    }

    pub(super) async fn authenticate(
        &self,
        draft: &mut Draft,
        method: AuthMethod,
        endpoint: &Endpoint,
    ) -> Result<(), Error> {
        let Some(identity) = &self.identity else { return Ok(()) };
        identity.add_to(draft, method, &self.assertion, endpoint).await
    }

    /// Posts a request, with a proof if the client has a DPoP key, and reads the reply. `draft_at`
    /// builds the request, and is given the time to put in its JWTs.
    async fn post<T, F>(
        &self,
        endpoint: &Endpoint,
        draft_at: impl Fn(SystemTime) -> F,
        read: impl Fn(&Reply, &Draft) -> Result<T, Error>,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Draft, Error>>,
    {
        #[cfg(feature = "dpop")]
        if let Some(prover) = &self.prover {
            return Box::pin(self.post_with_proof(prover, endpoint, draft_at, read)).await;
        }
        let draft = draft_at(SystemTime::now()).await?;
        let reply = self.send(endpoint, draft.post(endpoint), &draft).await?;
        read(&reply, &draft)
            .map_err(|error| draft.suggest_dpop(draft.explain(error.about(endpoint), &reply)))
    }

    pub(super) async fn send(
        &self,
        endpoint: &Endpoint,
        request: HttpRequest,
        draft: &Draft,
    ) -> Result<Reply, Error> {
        let reply = self.transport.send(request, self.reply_limit, &draft.mask).await;
        reply.map_err(|error| error.about(endpoint))
    }
}
