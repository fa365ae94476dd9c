pub mod browser_flow;
mod device_flow;
