mod browser_flow;
mod callbacks;
mod device_codes;
mod device_flow;
