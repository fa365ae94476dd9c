//! Adding a token to a request, and reporting to the manager whether the API accepted it.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use http::{HeaderMap, StatusCode, header::AUTHORIZATION};

use super::{
    message::{Incoming, Outgoing},
    redirect::RedirectWatch,
    refusal::{Verdict, demands_dpop, shows_acceptance},
    settings::Settings,
    with_dpop::SentProof,
    with_pool::Tenant,
};
use crate::{
    common::{challenge::RefusalReason, origin::Origin, stripes::LocalArc},
    error::Error,
    manager::{Generation, PreparedToken, TokenManager},
    replay::Replay,
};

/// A call's latest attempt: which token it carries, and which manager gets the outcome.
pub struct Attempt {
    pub(super) settings: LocalArc<Settings>,
    /// The manager, for a layer on a pool.
    tenant: Option<Tenant>,
    /// The generation of the token that this attempt carries.
    pub(super) generation: Generation,
    /// Boxed to keep the response future small: it is moved several times, and most attempts have
    /// no extras.
    extras: Option<Box<Extras>>,
    /// The client may follow redirects, and the request went to `Settings::cached_origin`, so
    /// `Extras::sent_to` is not needed.
    is_to_cached_origin: bool,
    pub(super) redirects: RedirectWatch,
    /// An earlier attempt of this call got a 401. There is no retry after a second one.
    pub(super) is_retry: bool,
    /// The call has used its one retry for a new DPoP proof.
    pub(super) is_proof_retry: bool,
    /// The earlier 401 was charged to the manager's renewal budget. The charge is refunded if this
    /// attempt is accepted.
    is_refundable: bool,
}

/// State that only some attempts need in order to interpret their response.
struct Extras {
    proof: Option<SentProof>,
    /// The request's origin, if the client may follow a redirect away from it.
    sent_to: Option<Origin<'static>>,
}

impl Attempt {
    /// There is a `tenant` if, and only if, the layer is on a pool.
    #[inline]
    pub(super) fn new(settings: LocalArc<Settings>, tenant: Option<Tenant>) -> Self {
        Self {
            settings,
            tenant,
            generation: 0,
            extras: None,
            is_to_cached_origin: false,
            redirects: RedirectWatch::NONE,
            is_retry: false,
            is_proof_retry: false,
            is_refundable: false,
        }
    }

    #[inline]
    pub(super) fn tokens(&self) -> &TokenManager {
        match &self.tenant {
            Some(tenant) => tenant,
            None => self.settings.tokens.single().expect("a pool's attempt has a tenant"),
        }
    }

    /// Adds the token to the request. If the call may still be retried, returns what the retry
    /// needs: a clone of the service, and the saved request.
    #[inline(always)]
    pub(super) fn authorize<M: Replay<Req>, S: Clone, Req: Outgoing>(
        &mut self,
        service: &S,
        request: &mut Req,
        token: &PreparedToken,
    ) -> Result<Option<(S, M::Saved)>, Error> {
        let needs_proof = SentProof::is_needed_for(&token.value);
        // A call gets one retry after a 401, and one for a new DPoP proof.
        let may_retry = !self.is_retry || (needs_proof && !self.is_proof_retry);
        let saved = if may_retry { M::save(request, self.settings.replay_limit) } else { None };
        self.generation = token.generation;
        if Req::FOLLOWS_REDIRECTS {
            self.is_to_cached_origin =
                request.origin().is_some_and(|origin| self.settings.is_cached_origin(&origin));
            self.redirects = RedirectWatch::for_method(request.method());
        }
        let needs_origin = Req::FOLLOWS_REDIRECTS && !self.is_to_cached_origin;
        if needs_proof || needs_origin || self.extras.is_some() {
            self.set_extras(request, token)?;
        }
        request.insert_header(AUTHORIZATION, token.header())?;
        Ok(saved.map(|saved| (service.clone(), saved)))
    }

    fn set_extras<Req: Outgoing>(
        &mut self,
        request: &mut Req,
        token: &PreparedToken,
    ) -> Result<(), Error> {
        let proof = SentProof::attach(request, &token.value)?;
        let sent_to = request.origin().filter(|_| Req::FOLLOWS_REDIRECTS).map(Origin::into_owned);
        self.extras = Some(Box::new(Extras { proof, sent_to }));
        Ok(())
    }

    /// Polls the inner service's future for this attempt.
    #[inline(always)]
    pub(super) fn poll_response<Req: Outgoing, F: Future>(
        &mut self,
        response: Pin<&mut F>,
        cx: &mut Context<'_>,
    ) -> Poll<F::Output> {
        if Req::FOLLOWS_REDIRECTS {
            self.redirects.during(|| response.poll(cx))
        } else {
            response.poll(cx)
        }
    }

    #[inline]
    fn proof(&self) -> Option<&SentProof> {
        self.extras.as_ref()?.proof.as_ref()
    }

    #[inline(always)]
    pub(super) fn judge(&self, response: &impl Incoming) -> Verdict {
        // After a redirect to another origin, the response says nothing about our token.
        if let Some(answered_by) = response.final_origin()
            && self.was_redirected_to(&answered_by)
        {
            self.settings.warn_of_redirect(&answered_by);
            return Verdict::Unknown;
        }
        self.judge_parts(response.status(), response.headers())
    }

    #[inline]
    fn was_redirected_to(&self, answered_by: &Origin<'_>) -> bool {
        if self.is_to_cached_origin {
            return !self.settings.is_cached_origin(answered_by);
        }
        let sent_to = self.extras.as_ref().and_then(|extras| extras.sent_to.as_ref());
        sent_to.is_some_and(|sent_to| sent_to != answered_by)
    }

    #[inline(always)]
    pub(super) fn judge_parts(&self, status: StatusCode, headers: &HeaderMap) -> Verdict {
        if let Some(proof) = self.proof()
            && let Some(verdict) = proof.judge(status, headers, self.is_proof_retry)
        {
            return verdict;
        }
        if self.settings.is_refusal(status, headers) {
            Verdict::Refused
        } else {
            Verdict::NotRefused
        }
    }

    /// Reports the 401 to the manager. Returns whether it is worth waiting for a replacement token.
    pub(super) fn note_refused(&mut self, headers: &HeaderMap) -> bool {
        self.is_retry = true;
        if self.proof().is_none() && demands_dpop(headers) {
            self.settings.warn_of_dpop();
        }
        let replacement =
            self.tokens().note_refused(self.generation, |mask| RefusalReason::read(headers, mask));
        let Some(replacement) = replacement else { return false };
        self.is_refundable = replacement.is_refundable;
        true
    }

    #[inline]
    pub(super) fn note_not_refused(&self, status: StatusCode, headers: &HeaderMap) {
        let tokens = self.tokens();
        let is_worth_reporting = self.is_refundable || tokens.awaits_acceptance(self.generation);
        if is_worth_reporting && shows_acceptance(status, headers) {
            tokens.note_accepted(self.generation, self.is_refundable);
        }
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt").finish_non_exhaustive()
    }
}
