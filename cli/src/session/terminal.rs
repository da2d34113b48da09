//! The user's terminal: its size, and modes that are always put back.

use std::io::{self, IsTerminal};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use ignite_client::api::TerminalSize;
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};

/// Global, so that an exit from a signal's task can restore it as well.
static SAVED: Mutex<Option<Termios>> = Mutex::new(None);

/// Restores the terminal when dropped.
pub struct Mode(());

impl Mode {
    pub fn raw() -> Result<Self> {
        Self::change(Termios::make_raw)
    }

    pub fn no_echo() -> Result<Self> {
        Self::change(|termios| termios.local_modes.remove(LocalModes::ECHO))
    }

    fn change(edit: impl FnOnce(&mut Termios)) -> Result<Self> {
        let mut saved = SAVED.lock().unwrap_or_else(PoisonError::into_inner);
        let mut termios = tcgetattr(io::stdin()).context("cannot read the terminal's mode")?;
        *saved = Some(termios.clone());
        edit(&mut termios);
        tcsetattr(io::stdin(), OptionalActions::Now, &termios)
            .context("cannot set the terminal's mode")?;
        Ok(Self(()))
    }
}

impl Drop for Mode {
    fn drop(&mut self) {
        restore();
    }
}

pub fn restore() {
    if let Some(termios) = SAVED.lock().unwrap_or_else(PoisonError::into_inner).take() {
        // This fails only when the terminal has gone.
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &termios);
    }
}

pub fn size() -> Option<TerminalSize> {
    let size = tcgetwinsize(io::stdout()).or_else(|_| tcgetwinsize(io::stdin())).ok()?;
    (size.ws_row > 0 && size.ws_col > 0)
        .then(|| TerminalSize { rows: size.ws_row.into(), cols: size.ws_col.into() })
}

/// Refuses to type into a guest's terminal from something that is not one.
pub fn check(tty: bool, stdin: bool) -> Result<()> {
    ensure!(
        !(tty && stdin) || io::stdin().is_terminal(),
        "the input device is not a TTY; leave out -t to pipe input"
    );
    Ok(())
}
