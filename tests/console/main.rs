//! The console, in headless Chromium.

mod browser;
mod demo;
mod operating;
mod triage;
mod waiting;
