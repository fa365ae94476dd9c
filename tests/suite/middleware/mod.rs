mod back_pressure;
mod composition;
mod disabled;
#[cfg(feature = "tonic")]
mod grpc;
#[cfg(feature = "tonic")]
mod grpc_errors;
mod late_polls;
mod origins;
mod refusal_logs;
#[cfg(feature = "reqwest-middleware")]
mod reqwest;
mod retry;
mod retry_policy;
mod settings;
mod stack_simulation;
mod traces;
mod waiting;
