//! The statements of an ERT observation file: `WORDS;`, `WORD = value;` and `WORDS { ... };`.

use crate::io::quoted;
use assimilo_model::{Result, fail};

/// No form has blocks within blocks to this depth.
const DEEPEST: usize = 8;

const MARKS: [char; 4] = ['{', '}', '=', ';'];

pub(super) struct Statement {
    pub line: usize,
    /// In capitals.
    pub keyword: String,
    /// The words after the keyword.
    pub name: String,
    pub value: Option<String>,
    pub body: Vec<Statement>,
}

#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    line: usize,
    pub text: &'a str,
}

pub(super) fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, mut rest)| {
        std::iter::from_fn(move || {
            rest = rest.trim_start_matches(|c: char| {
                c.is_whitespace() || matches!(c, '\x1a' | '\u{feff}')
            });
            let length = match rest.chars().next().filter(|_| !rest.starts_with("--"))? {
                mark if MARKS.contains(&mark) => 1,
                quote @ ('"' | '\'') => rest[1..].find(quote).map_or(rest.len(), |end| end + 2),
                _ => rest
                    .find(|c: char| c.is_whitespace() || MARKS.contains(&c))
                    .unwrap_or(rest.len()),
            };
            let text;
            (text, rest) = rest.split_at(length);
            Some(Token { line, text })
        })
    })
}

struct Parser<I: Iterator> {
    tokens: std::iter::Peekable<I>,
}

pub(super) fn parse(text: &str) -> Result<Vec<Statement>> {
    let mut parser = Parser { tokens: tokens(text).peekable() };
    let statements = parser.block(0)?;
    match parser.tokens.next() {
        Some(Token { line, .. }) => fail!(Malformed, "line {line}: this }} closes nothing"),
        None => Ok(statements),
    }
}

impl<'a, I: Iterator<Item = Token<'a>>> Parser<I> {
    fn takes(&mut self, mark: &str) -> bool {
        self.tokens.next_if(|token| token.text == mark).is_some()
    }

    fn words(&mut self) -> Vec<&'a str> {
        let words =
            std::iter::from_fn(|| self.tokens.next_if(|token| !token.text.starts_with(MARKS)));
        words.map(|token| token.text.trim_matches(['"', '\''])).collect()
    }

    /// The statements up to a `}` or the end.
    fn block(&mut self, depth: usize) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        while let Some(&first) = self.tokens.peek().filter(|token| token.text != "}") {
            if !self.takes(";") {
                statements.push(self.statement(first, depth)?);
            }
        }
        Ok(statements)
    }

    fn statement(&mut self, first: Token, depth: usize) -> Result<Statement> {
        let (line, words) = (first.line, self.words());
        let Some((keyword, name)) = words.split_first() else {
            fail!(Malformed, "line {line}: expected a keyword, found {}", quoted(first.text));
        };
        let (keyword, name) = (keyword.to_ascii_uppercase(), name.join(" "));
        let mut statement = Statement { line, keyword, name, value: None, body: Vec::new() };
        if self.takes("=") {
            statement.value = Some(self.words().join(" "));
            if self.tokens.peek().is_some_and(|token| token.text == "=") {
                fail!(
                    Malformed,
                    "line {line}: {} does not end with a semicolon",
                    statement.keyword
                );
            }
        }
        if self.takes("{") {
            if depth == DEEPEST {
                fail!(Malformed, "line {line}: the blocks are nested too deeply");
            }
            statement.body = self.block(depth + 1)?;
            if !self.takes("}") {
                fail!(Malformed, "line {line}: the {{ of {} is never closed", statement.keyword);
            }
        }
        Ok(statement)
    }
}
