//! The terminal, taken over until this is dropped.

use std::io::{self, Read};

use anyhow::Result;
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use unicode_width::UnicodeWidthChar;

use crate::output;

/// The alternate screen with no cursor, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_REST: &str = "\x1b[J";
const ALARMS: [&str; 4] = ["DOWN", "OFFLINE", "DEGRADED", "UNREACHABLE"];

pub struct Screen {
    /// As they were, if keys come from a terminal.
    modes: Option<Termios>,
}

impl Screen {
    /// Calls `quit` when q is pressed.
    pub fn open(quit: impl FnOnce() + Send + 'static) -> Result<Screen> {
        let screen = Screen {
            modes: tcgetattr(io::stdin()).ok(),
        };
        if let Some(mut modes) = screen.modes.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            tcsetattr(io::stdin(), OptionalActions::Now, &modes)?;
            std::thread::spawn(move || {
                io::stdin()
                    .lock()
                    .bytes()
                    .map_while(Result::ok)
                    .find(|key| key.eq_ignore_ascii_case(&b'q'));
                quit();
            });
        }
        output::bytes(ENTER.as_bytes()).map(|()| screen)
    }

    /// Shows as much of `text` as fits.
    pub fn draw(&self, text: &str) -> Result<()> {
        let size = tcgetwinsize(io::stdout())
            .ok()
            .filter(|size| size.ws_row > 1 && size.ws_col > 1);
        let (rows, columns) =
            size.map_or((24, 80), |size| (size.ws_row.into(), size.ws_col.into()));
        let mut picture = HOME.to_owned();
        for line in text.lines().take(rows - 1) {
            let mut width = 0;
            let fits = |character: &char| {
                width += character.width().unwrap_or(0);
                width < columns
            };
            let line: String = line.chars().take_while(fits).collect();
            let line = ALARMS.iter().fold(line, |line, word| {
                line.replace(&format!(" {word}"), &format!(" \x1b[1;31m{word}\x1b[m"))
            });
            picture.extend([&line, CLEAR_LINE, "\n"]);
        }
        output::bytes((picture + CLEAR_REST).as_bytes())?;
        Ok(io::Write::flush(&mut io::stdout())?)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = output::bytes(LEAVE.as_bytes());
        let _ = io::Write::flush(&mut io::stdout());
        if let Some(modes) = &self.modes {
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, modes);
        }
    }
}
