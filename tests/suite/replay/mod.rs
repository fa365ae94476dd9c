mod bodies;
mod heads;
mod slow_progress;
mod streamed_types;
