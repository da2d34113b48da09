//! Progress on standard error. It is drawn only on a terminal, and cleared when dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::escape;

const TICK: Duration = Duration::from_millis(120);
const BAR: &str = "{msg:26} [{bar:26}] {bytes}/{total_bytes}";

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("our templates are valid").progress_chars("=> ")
}

/// The style of one line of a pull, whose phase may have no size.
pub fn layer_style(sized: bool) -> ProgressStyle {
    style(if sized { BAR } else { "{msg}" })
}

pub fn transfer(message: &str, total_bytes: Option<u64>, quiet: bool) -> ProgressBar {
    let bar = start(message, style(total_bytes.map_or("{msg} {bytes}", |_| BAR)), quiet);
    bar.set_length(total_bytes.unwrap_or_default());
    bar
}

/// One line that says what is being waited for.
pub struct Spinner(ProgressBar);

impl Spinner {
    pub fn new(message: &str, quiet: bool) -> Self {
        Self(start(message, style("{spinner} {wide_msg}"), quiet))
    }

    pub fn is_hidden(&self) -> bool {
        self.0.is_hidden()
    }

    pub fn say(&self, message: &str) {
        self.0.set_message(escape(message));
    }
}

/// Shows `message` while `work` runs.
pub async fn during<T>(message: &str, work: impl Future<Output = T>) -> T {
    let _spinner = Spinner::new(message, false);
    work.await
}

fn start(message: &str, style: ProgressStyle, quiet: bool) -> ProgressBar {
    if quiet {
        return ProgressBar::hidden();
    }
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(escape(message))
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(TICK);
    }
    bar
}
