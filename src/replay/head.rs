//! A copy of a request's head that costs no allocation.
//!
//! Cloning a `HeaderMap` allocates, and writes the reference count of each value, which threads may
//! share. So the head is written out into a reused buffer, and parsed back only after a 401.

use std::{cell::RefCell, fmt, mem};

use http::{
    Extensions, HeaderName, HeaderValue, Method, Request, Uri, Version,
    uri::{Authority, Parts, PathAndQuery, Scheme},
};

use secrecy::zeroize::Zeroize;

const MOST_SPARES: usize = 64;
const USUAL_BUFFER: usize = 512;
const LARGEST_SPARE_BUFFER: usize = 4096;

thread_local! {
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    static SPARES: RefCell<Vec<Box<Copied>>> = const { RefCell::new(Vec::new()) };
}

/// Boxed, because a future is moved several times. `None` only while it is dropped.
pub struct Head(Option<Box<Copied>>);

#[derive(Default)]
struct Copied {
    method: Method,
    version: Version,
    scheme: Option<Scheme>,
    extensions: Extensions,
    /// Authority and path, then each header's name and value.
    fields: Fields,
}

impl Head {
    #[inline]
    pub(super) fn copy<B>(request: &Request<B>) -> Self {
        let spare = SPARES.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
        let (mut copied, uri) = (spare.unwrap_or_default(), request.uri());
        copied.method = request.method().clone();
        copied.version = request.version();
        copied.scheme = uri.scheme().cloned();
        if !request.extensions().is_empty() {
            copied.extensions = request.extensions().clone();
        }
        copied.fields.write(request);
        Self(Some(copied))
    }

    pub(super) fn restore<B>(mut self, body: B) -> Option<Request<B>> {
        let copied = self.0.as_mut()?;
        let mut fields = copied.fields.iter();
        let mut uri_part = || fields.next().map(|(part, _)| part).filter(|part| !part.is_empty());
        let mut uri = Parts::default();
        uri.scheme = copied.scheme.take();
        uri.authority = uri_part().map(TryInto::try_into).transpose().ok()?;
        uri.path_and_query = uri_part().map(TryInto::try_into).transpose().ok()?;

        let mut request = Request::new(body);
        while let Some(((name, _), (value, sensitive))) = fields.next().zip(fields.next()) {
            let mut value = HeaderValue::from_bytes(value).ok()?;
            value.set_sensitive(sensitive);
            request.headers_mut().try_append(HeaderName::from_lowercase(name).ok()?, value).ok()?;
        }
        *request.uri_mut() = Uri::from_parts(uri).ok()?;
        *request.method_mut() = mem::take(&mut copied.method);
        *request.version_mut() = copied.version;
        *request.extensions_mut() = mem::take(&mut copied.extensions);
        Some(request)
    }
}

impl Drop for Head {
    #[inline]
    fn drop(&mut self) {
        let Some(mut copied) = self.0.take() else { return };
        // The caller's headers may be secrets, and a spare can live as long as its thread.
        copied.extensions = Extensions::new();
        copied.fields.wipe();
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MOST_SPARES && copied.fields.buffer.len() <= LARGEST_SPARE_BUFFER {
                spares.push(copied);
            }
        });
    }
}

impl fmt::Debug for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Head").finish_non_exhaustive()
    }
}

/// Byte strings, each after a word that holds its length and one flag.
struct Fields {
    buffer: Box<[u8]>,
    used: usize,
}

impl Default for Fields {
    fn default() -> Self {
        Self { buffer: vec![0; USUAL_BUFFER].into(), used: 0 }
    }
}

impl Fields {
    #[inline]
    fn write<B>(&mut self, request: &Request<B>) {
        self.used = loop {
            match try_write(&mut self.buffer, request) {
                Some(free) => break self.buffer.len() - free,
                None => self.grow(),
            }
        };
    }

    #[cold]
    fn grow(&mut self) {
        self.buffer.zeroize();
        self.buffer = vec![0; self.buffer.len() * 2].into();
    }

    #[inline]
    fn wipe(&mut self) {
        self.buffer[..self.used].fill(0);
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let mut rest = &self.buffer[..self.used];
        std::iter::from_fn(move || {
            let (word, after_word) = rest.split_first_chunk()?;
            let word = usize::from_ne_bytes(*word);
            let bytes;
            (bytes, rest) = after_word.split_at_checked(word >> 1)?;
            Some((bytes, word & 1 == 1))
        })
    }
}

/// Returns how many bytes are left free, or `None` if there are too few.
#[inline]
fn try_write<B>(mut free: &mut [u8], request: &Request<B>) -> Option<usize> {
    #[inline]
    fn put<'a>(free: &'a mut [u8], bytes: &[u8], flag: bool) -> Option<&'a mut [u8]> {
        let (word, free) = free.split_first_chunk_mut()?;
        let (room, free) = free.split_at_mut_checked(bytes.len())?;
        *word = (bytes.len() << 1 | usize::from(flag)).to_ne_bytes();
        room.copy_from_slice(bytes);
        Some(free)
    }

    let uri = request.uri();
    free = put(free, uri.authority().map_or("", Authority::as_str).as_bytes(), false)?;
    free = put(free, uri.path_and_query().map_or("", PathAndQuery::as_str).as_bytes(), false)?;
    for (name, value) in request.headers() {
        free = put(free, name.as_str().as_bytes(), false)?;
        free = put(free, value.as_bytes(), value.is_sensitive())?;
    }
    Some(free.len())
}
