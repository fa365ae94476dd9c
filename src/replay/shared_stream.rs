//! One body stream, read by two attempts: the first, and the retry (`Side::Second`).
//!
//! Each frame that one attempt reads from the source is copied to the other's backlog. Until the
//! retry starts, its backlog is the recording.

use std::{
    future::pending,
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use tokio::runtime::Handle;

use crate::common::time::running_timeout;

/// If the first attempt reads nothing for this long, we assume that its server has stopped reading.
const STALLED_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    First,
    Second,
}

impl Side {
    fn other(self) -> Self {
        match self {
            Self::First => Self::Second,
            Self::Second => Self::First,
        }
    }
}

/// The frames that one attempt has yet to send. The first frame is shared (`Bytes::clone`), so a
/// short body costs no allocation. Later frames are copied, because a small frame may keep a large
/// buffer alive.
#[derive(Default)]
struct Backlog {
    first: Bytes,
    rest: Vec<u8>,
    trailers: Option<Box<HeaderMap>>,
}

impl Backlog {
    fn len(&self) -> usize {
        self.first.len() + self.rest.len()
    }

    /// Returns `false` if the frame does not fit.
    fn push(&mut self, frame: &Frame<Bytes>, limit: usize) -> bool {
        let Some(data) = frame.data_ref() else {
            self.trailers = frame.trailers_ref().cloned().map(Box::new);
            return true;
        };
        if self.len() + data.len() > limit {
            return false;
        }
        if self.len() == 0 {
            self.first = data.clone();
            return true;
        }
        let needed = self.rest.len() + data.len();
        if needed > self.rest.capacity() {
            let capacity = needed.max(self.rest.capacity() * 2).min(limit - self.first.len());
            self.rest.reserve_exact(capacity - self.rest.len());
        }
        self.rest.extend_from_slice(data);
        true
    }

    fn pop(&mut self) -> Option<Frame<Bytes>> {
        if !self.first.is_empty() {
            return Some(Frame::data(mem::take(&mut self.first)));
        }
        if !self.rest.is_empty() {
            return Some(Frame::data(mem::take(&mut self.rest).into()));
        }
        self.trailers.take().map(|trailers| Frame::trailers(*trailers))
    }
}

/// What the retry's connection is doing with the body.
#[derive(Clone, Copy, PartialEq)]
enum RetryProgress {
    NotBegun,
    WaitingForFrame,
    TookFrame,
    /// It has read no frame since the last call of `is_second_idle`.
    Idle,
}

/// What an attempt gets when it polls for the next frame.
pub(super) enum Next<E> {
    Frame(Frame<Bytes>),
    End,
    SourceFailed(E),
    /// The attempt cannot be completed.
    CutOff,
}

pub(super) struct SharedStream<B> {
    /// The original body. `None` once it has ended or failed, or both sides are cut off.
    source: Option<B>,
    /// Indexed by `Side`. `None` once that side is cut off or dropped.
    backlogs: [Option<Backlog>; 2],
    limit: usize,
    /// The source's `size_hint` before it was read. Some sources never update their hint, so each
    /// side's hint is computed from this and `sent`.
    stated_size: SizeHint,
    /// The bytes that each side has been given, indexed by `Side`.
    sent: [u64; 2],
    /// The source has failed, and its error went to the first attempt.
    has_failed_for_first: bool,
    /// The source is reserved for the retry. The first attempt may read it only until the retry
    /// begins, and only up to `limit`.
    reserved: bool,
    second: RetryProgress,
    /// Set around each poll of the source. If it is found set, the source has panicked, and neither
    /// side's body may end as if it were complete.
    is_polling_source: bool,
    wakers: [Option<Waker>; 2],
    /// Runs while the retry waits for the first attempt to catch up. It counts only running time,
    /// since the first attempt cannot read while the process is frozen.
    lag_timer: Option<BoxFuture<'static, Option<()>>>,
}

impl<B> SharedStream<B> {
    pub(super) fn new(source: B, stated_size: SizeHint, limit: usize) -> Self {
        Self {
            source: Some(source),
            backlogs: [Some(Backlog::default()), Some(Backlog::default())],
            limit,
            stated_size,
            sent: [0; 2],
            has_failed_for_first: false,
            reserved: false,
            second: RetryProgress::NotBegun,
            is_polling_source: false,
            wakers: [None, None],
            lag_timer: None,
        }
    }

    /// Reserves the source for the retry. Returns whether the retry can still get the whole body.
    pub(super) fn reserve(&mut self) -> bool {
        self.reserved = self.backlogs[Side::Second as usize].is_some() && !self.is_polling_source;
        self.reserved
    }

    /// Whether the source has failed or panicked, leaving no error to abort the retry with.
    pub(super) fn has_failed(&self) -> bool {
        self.has_failed_for_first || self.is_polling_source
    }

    /// Whether the recording was dropped because it grew past `limit`.
    pub(super) fn is_over_limit(&self) -> bool {
        self.backlogs[Side::Second as usize].is_none() && !self.has_failed()
    }

    /// Whether the retry has been idle since the previous call. `None` unless both attempts still
    /// depend on the source.
    pub(super) fn is_second_idle(&mut self) -> Option<bool> {
        let is_idle = matches!(self.second, RetryProgress::NotBegun | RetryProgress::Idle);
        if self.second == RetryProgress::TookFrame {
            self.second = RetryProgress::Idle;
        }
        (self.source.is_some() && self.backlogs.iter().all(Option::is_some)).then_some(is_idle)
    }

    fn first_may_run_ahead(&self) -> bool {
        let recording = self.backlogs[Side::Second as usize].as_ref();
        self.second == RetryProgress::NotBegun
            && recording.is_some_and(|kept| kept.len() < self.limit)
    }

    pub(super) fn cut_off(&mut self, side: Side) {
        self.backlogs[side as usize] = None;
        if self.backlogs[side.other() as usize].is_none() {
            self.source = None;
        }
        if self.reserved {
            self.reserved = side == Side::First;
            self.wake(Side::First);
            self.wake(Side::Second);
        }
    }

    fn wake(&mut self, side: Side) {
        if let Some(waker) = self.wakers[side as usize].take() {
            waker.wake();
        }
    }

    /// Makes the retry wait while the first attempt is more than `limit` bytes behind it. A first
    /// attempt that reads nothing for `STALLED_AFTER` is cut off.
    fn poll_follower(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let follower = self.backlogs[Side::First as usize].as_ref();
        if follower.is_some_and(|backlog| backlog.len() > self.limit) {
            if Handle::try_current().is_ok() {
                let timer = self
                    .lag_timer
                    .get_or_insert_with(|| Box::pin(running_timeout(STALLED_AFTER, pending())));
                ready!(timer.as_mut().poll(cx));
            }
            tracing::trace!("the first attempt has stopped reading its body; going on without it");
            self.cut_off(Side::First);
        }
        Poll::Ready(())
    }
}

impl<B: Body<Data = Bytes> + Unpin> SharedStream<B> {
    pub(super) fn poll_next(&mut self, side: Side, cx: &mut Context<'_>) -> Poll<Next<B::Error>> {
        let next = self.advance(side, cx);
        if side == Side::Second {
            self.second = if next.is_ready() {
                RetryProgress::TookFrame
            } else {
                RetryProgress::WaitingForFrame
            };
        }
        match &next {
            Poll::Ready(Next::Frame(frame)) => {
                self.sent[side as usize] += frame.data_ref().map_or(0, Bytes::len) as u64;
            }
            Poll::Ready(Next::SourceFailed(_)) => self.has_failed_for_first = side == Side::First,
            _ => {}
        }
        match next {
            Poll::Pending => self.wakers[side as usize] = Some(cx.waker().clone()),
            Poll::Ready(_) => self.wake(side.other()),
        }
        next
    }

    fn advance(&mut self, side: Side, cx: &mut Context<'_>) -> Poll<Next<B::Error>> {
        if self.is_polling_source {
            return Poll::Ready(Next::CutOff);
        }
        let Some(backlog) = &mut self.backlogs[side as usize] else {
            return Poll::Ready(Next::CutOff);
        };
        if let Some(frame) = backlog.pop() {
            // The first attempt has not stalled, even if it is still more than `limit` behind.
            if side == Side::First {
                self.lag_timer = None;
            }
            return Poll::Ready(Next::Frame(frame));
        }
        if self.source.is_none() {
            return Poll::Ready(Next::End);
        }
        let room = match side {
            Side::First if self.reserved && self.first_may_run_ahead() => usize::MAX,
            Side::First if self.reserved => return Poll::Pending,
            Side::First => self.limit,
            Side::Second => {
                ready!(self.poll_follower(cx));
                usize::MAX
            }
        };
        self.read_source(side, room, cx)
    }

    /// Cuts the other side off if its backlog would grow past `room`.
    fn read_source(
        &mut self,
        side: Side,
        room: usize,
        cx: &mut Context<'_>,
    ) -> Poll<Next<B::Error>> {
        let Some(source) = &mut self.source else {
            return Poll::Ready(Next::End);
        };

        self.is_polling_source = true;
        let polled = Pin::new(&mut *source).poll_frame(cx);
        self.is_polling_source = false;
        let backlogs = &mut self.backlogs;
        let next = polled.map(|polled| match polled {
            None => Next::End,
            Some(Ok(frame)) => {
                let other = &mut backlogs[side.other() as usize];
                if let Some(backlog) = other
                    && !backlog.push(&frame, room)
                {
                    *other = None;
                }
                Next::Frame(frame)
            }
            Some(Err(error)) => {
                *backlogs = [None, None];
                Next::SourceFailed(error)
            }
        });
        match &next {
            Poll::Ready(Next::Frame(frame)) if frame.is_data() && !source.is_end_stream() => {}
            Poll::Ready(_) => self.source = None,
            Poll::Pending => {}
        }
        next
    }

    pub(super) fn is_end_stream(&self, side: Side) -> bool {
        let is_empty = |backlog: &Backlog| backlog.len() == 0 && backlog.trailers.is_none();
        self.source.is_none() && self.backlogs[side as usize].as_ref().is_some_and(is_empty)
    }

    pub(super) fn size_hint(&self, side: Side) -> SizeHint {
        let sent = self.sent[side as usize];
        let mut hint = SizeHint::new();
        hint.set_lower(self.stated_size.lower().saturating_sub(sent));
        if let Some(upper) = self.stated_size.upper() {
            hint.set_upper(upper.saturating_sub(sent));
        }
        hint
    }
}
