//! Patterns with `*`, `?` and variables, matched in time that is linear in the pattern and the text.
//!
//! The stars cut a pattern into parts. The first must match at the text's start, and the last at its end. Each part
//! between them is searched for once, from where the one before it ended: the earliest place is always the best, so
//! nothing is tried again. Plain text is searched for by the standard library's two-way algorithm, and a part with `?`
//! by Shift-And, which takes one step for each character as long as the part fits in a machine word.

use crate::error::quoted;
use crate::extent::Extent;
use crate::key::Key;
use crate::request::Request;

/// The most characters in a part that lies between two stars and has a `?`.
const MAX_MASKED_CHARS: usize = u64::BITS as usize;

/// What `${` means in a policy, which depends on its `Version`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Variables {
    Substituted,
    Literal,
    /// The policy has no version. AWS would take a variable for plain text, and MinIO would substitute it.
    Ambiguous,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token {
    Text(String),
    Variable(Box<Variable>),
    AnyCharacter,
    Star,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Variable {
    key: Key,
    default: Option<String>,
}

impl Variable {
    /// Parses what stands between `${` and `}`.
    fn parse(inner: &str) -> Result<Self, String> {
        let (name, default) = inner.split_once(',').map_or((inner, None), |(name, rest)| (name, Some(rest.trim())));
        let key = Key::parse(name.trim())?;
        if !key.can_be_variable() {
            return Err(format!("{} can be tested in a condition, but cannot be a variable", quoted(name)));
        }
        let unquoted = |default: &str| Some(default.strip_prefix('\'')?.strip_suffix('\'')?.to_owned());
        let default = default.map(|default| {
            unquoted(default).ok_or("a variable's default goes in single quotes, as in ${aws:username, 'guest'}")
        });
        Ok(Self { key, default: default.transpose()? })
    }
}

impl Token {
    /// Returns the text that the token stands for. An empty value counts as none, so that `home/${jwt:name}*` does not
    /// open every home to a token with an empty name.
    fn text<'a>(&'a self, request: Option<&Request<'a>>) -> Option<&'a str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Variable(variable) => {
                variable.key.find(request?, |value| !value.is_empty()).or(variable.default.as_deref())
            }
            Self::AnyCharacter | Self::Star => None,
        }
    }
}

/// Splits `text` into tokens. Without `wildcards`, `*` and `?` are plain text.
pub(crate) fn tokens(text: &str, wildcards: bool, variables: Variables) -> Result<Vec<Token>, String> {
    let mut tokens = Vec::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        let token = match (character, characters.as_str().strip_prefix('{')) {
            ('*', _) if wildcards => Token::Star,
            ('?', _) if wildcards => Token::AnyCharacter,
            ('$', Some(_)) if variables == Variables::Ambiguous => {
                return Err("a policy with variables needs \"Version\": \"2012-10-17\"".to_owned());
            }
            ('$', Some(rest)) if variables == Variables::Substituted => {
                let unclosed = || format!("{} has a ${{ without its }}; write a plain $ as ${{$}}", quoted(text));
                let (inner, rest) = rest.split_once('}').ok_or_else(unclosed)?;
                characters = rest.chars();
                match inner {
                    "*" | "?" | "$" => Token::Text(inner.to_owned()),
                    _ => Token::Variable(Box::new(Variable::parse(inner)?)),
                }
            }
            _ => Token::Text(character.to_string()),
        };
        match (tokens.last_mut(), token) {
            (Some(Token::Text(text)), Token::Text(more)) => text.push_str(&more),
            (Some(Token::Star), Token::Star) => {}
            (_, token) => tokens.push(token),
        }
    }
    Ok(tokens)
}

/// A part that lies between two stars.
#[derive(Debug)]
enum Search {
    Text(String),
    /// Text and variables.
    Substituted(Vec<Token>),
    /// Text and `?`. Bit N of a mask is set if the character may stand at the part's place N.
    Masked {
        masks: Vec<(char, u64)>,
        any_mask: u64,
        last_bit: u64,
    },
}

impl Search {
    fn new(part: &[Token]) -> Result<Self, String> {
        if let [Token::Text(text)] = part {
            return Ok(Self::Text(text.clone()));
        }
        if !part.contains(&Token::AnyCharacter) {
            return Ok(Self::Substituted(part.to_vec()));
        }
        let mut places = Vec::new();
        for token in part {
            match token {
                Token::Text(text) => places.extend(text.chars().map(Some)),
                Token::Variable(_) => return Err("between two *, a pattern cannot have both ? and a variable".into()),
                Token::AnyCharacter | Token::Star => places.push(None),
            }
        }
        if places.len() > MAX_MASKED_CHARS {
            return Err(format!("between two *, a part with ? can have at most {MAX_MASKED_CHARS} characters"));
        }
        let mask_of = |wanted| places.iter().rev().fold(0, |mask, place| mask << 1 | u64::from(*place == wanted));
        let mut masks: Vec<_> = places.iter().flatten().map(|known| (*known, mask_of(Some(*known)))).collect();
        masks.sort_unstable();
        masks.dedup();
        Ok(Self::Masked { masks, any_mask: mask_of(None), last_bit: 1 << (places.len() - 1) })
    }

    /// Returns what follows the part's first occurrence in `text`.
    fn after<'t>(&self, text: &'t str, request: Option<&Request<'_>>) -> Option<&'t str> {
        match self {
            Self::Text(wanted) => text.split_once(wanted.as_str()).map(|(_, rest)| rest),
            Self::Substituted(part) => {
                let mut wanted = String::new();
                for token in part {
                    // The check keeps many long values from making the work larger than the text.
                    wanted += token.text(request).filter(|more| wanted.len() + more.len() <= text.len())?;
                }
                text.split_once(wanted.as_str()).map(|(_, rest)| rest)
            }
            Self::Masked { masks, any_mask, last_bit } => {
                let mut characters = text.chars();
                let mut matched = 0;
                while matched & last_bit == 0 {
                    let character = characters.next()?;
                    let found = masks.binary_search_by_key(&character, |(known, _)| *known);
                    matched = (matched << 1 | 1) & (any_mask | found.map_or(0, |index| masks[index].1));
                }
                Some(characters.as_str())
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Pattern {
    first: Vec<Token>,
    middle: Vec<Search>,
    /// The part after the last star, or `None` if there is no star.
    last: Option<Vec<Token>>,
}

impl Pattern {
    pub fn new(tokens: &[Token]) -> Result<Self, String> {
        let mut parts = tokens.split(|token| *token == Token::Star);
        let first = parts.next().unwrap_or_default().to_vec();
        let last = parts.next_back().map(<[Token]>::to_vec);
        Ok(Self { first, last, middle: parts.map(Search::new).collect::<Result<_, _>>()? })
    }

    /// Returns the only text that matches, if the pattern has no wildcard and no variable.
    pub fn fixed(&self) -> Option<&str> {
        match (self.first.as_slice(), &self.last) {
            ([], None) => Some(""),
            ([Token::Text(text)], None) => Some(text),
            _ => None,
        }
    }

    /// Returns whether matching may have to read the whole text, however short the pattern is.
    pub fn is_costly(&self) -> bool {
        let has_variable = |part: &[Token]| part.iter().any(|token| matches!(token, Token::Variable(_)));
        !self.middle.is_empty() || has_variable(&self.first) || self.last.as_deref().is_some_and(has_variable)
    }

    /// Returns whether the whole of `text` matches. A variable's value is plain text, and a pattern with a variable
    /// that has no value matches nothing.
    pub fn matches(&self, text: &str, request: Option<&Request<'_>>) -> bool {
        let rest = self.first.iter().try_fold(text, |rest, token| match token {
            Token::AnyCharacter => rest.strip_prefix(|_: char| true),
            _ => rest.strip_prefix(token.text(request)?),
        });
        let Some(rest) = rest else { return false };
        let Some(last) = &self.last else { return rest.is_empty() };
        let rest = last.iter().try_rfold(rest, |rest, token| match token {
            Token::AnyCharacter => rest.strip_suffix(|_: char| true),
            _ => rest.strip_suffix(token.text(request)?),
        });
        rest.and_then(|rest| self.middle.iter().try_fold(rest, |rest, part| part.after(rest, request))).is_some()
    }

    /// Returns the condition keys that the pattern has as variables.
    pub fn variables(&self) -> impl Iterator<Item = &Key> {
        let in_middle = self.middle.iter().flat_map(|part| match part {
            Search::Substituted(tokens) => tokens.as_slice(),
            Search::Text(_) | Search::Masked { .. } => &[],
        });
        self.first.iter().chain(in_middle).chain(self.last.iter().flatten()).filter_map(|token| match token {
            Token::Variable(variable) => Some(&variable.key),
            _ => None,
        })
    }

    /// Returns whether `text` matches for every value of the variables that `is_unknown` picks. With `is_prefix`, the
    /// answer covers every text that starts with `text` too.
    pub fn extent(
        &self,
        text: &str,
        is_prefix: bool,
        request: &Request<'_>,
        is_unknown: &dyn Fn(&Key) -> bool,
    ) -> Extent {
        if !self.variables().any(is_unknown) {
            let matches = self.matches(text, Some(request));
            let ends_in_star = self.last.as_ref().is_some_and(Vec::is_empty);
            if !is_prefix || (matches && ends_in_star) {
                return matches.into();
            }
        }
        // Only the part before the first star can rule a match out, because a longer text could supply the others.
        let mut rest = text;
        for token in &self.first {
            let after = match token {
                Token::Variable(variable) if is_unknown(&variable.key) => return Extent::Maybe,
                Token::AnyCharacter if rest.is_empty() => return Extent::Maybe,
                Token::AnyCharacter => rest.strip_prefix(|_: char| true),
                _ => match token.text(Some(request)) {
                    Some(wanted) if wanted.len() > rest.len() && wanted.starts_with(rest) => return Extent::Maybe,
                    wanted => wanted.and_then(|wanted| rest.strip_prefix(wanted)),
                },
            };
            let Some(after) = after else { return Extent::Never };
            rest = after;
        }
        if rest.is_empty() || self.last.is_some() { Extent::Maybe } else { Extent::Never }
    }

    /// Compares a pattern that has no wildcards with `text`, in any letter case.
    pub fn equals_ignoring_case(&self, text: &str, request: &Request<'_>) -> bool {
        let mut rest = text.chars().flat_map(char::to_lowercase);
        let mut follows = |part: &str| part.chars().flat_map(char::to_lowercase).all(|next| rest.next() == Some(next));
        self.first.iter().all(|token| token.text(Some(request)).is_some_and(&mut follows)) && rest.next().is_none()
    }
}
