//! The manual. These modules hold only text, and exist only in the documentation.
//!
//! | to | read |
//! | --- | --- |
//! | put the layer on hyper, tonic or reqwest | [`clients`], and then [`layers`] for its place in a stack |
//! | use another client, or no HTTP client | [`other_clients`], [`recipes`] |
//! | use it inside an SDK, or replace hand-written token code | [`libraries`] |
//! | tell the server who you are | [`credentials`], [`workloads`] |
//! | get tokens in another way, or bind them to a key | [`grants`], [`dpop`] |
//! | write a tool that a user signs in to | [`sign_in`] |
//! | serve many tenants or users | [`pools`] |
//! | share a token between processes, or keep it | [`stores`] |
//! | know what happens in a fault, or cure one | [`failures`], [`troubleshooting`] |
//! | review its security | [`security`] |
//! | know what it costs | [`performance`] |

// A page links to another by a label, as in `[a store][stores#limits]`, and defines that label at its
// end for readers of the repository. `links.md` defines the same labels for rustdoc, which takes the
// first definition. `.ci/links` checks both.

/// A page's snippets are tested only with the features that they use.
macro_rules! pages {
    ($($name:ident: $file:literal, tested if $features:meta;)*) => {$(
        #[cfg(any(not(doctest), $features))]
        #[doc = concat!(include_str!("links.md"), "\n", include_str!(concat!("../../docs/", $file)))]
        pub mod $name {}
    )*};
}

pages! {
    clients: "clients.md", tested if all(feature = "tonic", feature = "reqwest-middleware");
    credentials: "credentials.md", tested if all(feature = "jwt", feature = "reqwest");
    dpop: "dpop.md", tested if feature = "dpop";
    failures: "failures.md", tested if all();
    grants: "grants.md", tested if feature = "jwt";
    layers: "layers.md", tested if all();
    // `tests/recipes` runs these two.
    libraries: "libraries.md", tested if any();
    other_clients: "other-clients.md", tested if any();
    performance: "performance.md", tested if all();
    pools: "pools.md", tested if feature = "pool";
    recipes: "recipes.md", tested if all();
    security: "security.md", tested if all();
    sign_in: "sign-in.md", tested if all(feature = "file-store", feature = "sign-in", feature = "reqwest-middleware");
    stores: "stores.md", tested if all(feature = "file-store", feature = "redis");
    troubleshooting: "troubleshooting.md", tested if all();
    workloads: "workloads.md", tested if feature = "jwt";
}

#[cfg(all(doctest, feature = "reqwest-middleware", feature = "tonic"))]
#[doc = include_str!("../../README.md")]
mod readme {}
