//! Small helpers that several parts of the crate share. Each stands alone.

pub(crate) mod challenge;
pub(crate) mod json;
pub(crate) mod mask;
pub(crate) mod origin;
pub(crate) mod stripes;
pub(crate) mod sync;
pub(crate) mod tcp;
pub(crate) mod text;
pub(crate) mod time;
#[cfg(feature = "rustls-no-provider")]
pub(crate) mod tls;
