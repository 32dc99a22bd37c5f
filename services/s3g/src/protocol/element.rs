//! An XML document as a tree, for the configurations in which every element matters.
//!
//! s3s skips the elements that it does not know. In a lifecycle rule or a lock, a skipped element could delete what the
//! client meant to keep. Here a reader takes the elements that it understands, and any that is left is refused by name.

use std::fmt::Display;
use std::io::Write;

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use s3s::xml::{SerResult, Serialize, SerializeContent, Serializer};

use super::dates::parse_iso_time;
use super::error::{Code, Error, Result};
use super::reply::NAMESPACE;

/// This has room for 1,000 lifecycle rules with ten tags and every action.
const MAX_ELEMENTS: usize = 64_000;
const MAX_DEPTH: usize = 8;
const MAX_NAME_BYTES: usize = 64;

#[derive(Debug, Default)]
pub struct Element {
    name: String,
    text: String,
    children: Vec<Element>,
}

pub fn malformed(fault: impl Display) -> Error {
    Code::MalformedXML.because(fault)
}

fn not_xml(cause: impl Display) -> Error {
    malformed(format!("the body is not XML: {cause}"))
}

/// Parses a document whose root has one of the names in `roots`, and reads that root with `read`.
pub fn read<T>(document: &[u8], roots: &[&str], read: impl FnOnce(&mut Element) -> Result<T>) -> Result<T> {
    let mut top = parse(document)?;
    match (top.children.pop(), top.children.is_empty()) {
        (Some(root), true) if roots.contains(&root.name.as_str()) => root.read_whole(read),
        _ => Err(malformed(format!("the body must be one {} element", roots.join(" or ")))),
    }
}

/// Returns a nameless element that holds the document's top level.
fn parse(document: &[u8]) -> Result<Element> {
    let mut reader = Reader::from_reader(document);
    reader.config_mut().expand_empty_elements = true;
    let mut current = Element::default();
    let mut parents = Vec::new();
    let mut count = 0;
    loop {
        match reader.read_event().map_err(not_xml)? {
            Event::Start(_) if count == MAX_ELEMENTS || parents.len() == MAX_DEPTH => {
                return Err(malformed(format!("the body may have {MAX_ELEMENTS} elements, nested {MAX_DEPTH} deep")));
            }
            Event::Start(start) => {
                count += 1;
                let name = name_of(&start)?;
                refuse_attributes(name, &start)?;
                parents.push(std::mem::replace(&mut current, Element::new(name)));
            }
            Event::End(_) => {
                let parent = parents.pop().ok_or_else(|| not_xml("an element ends that has not begun"))?;
                let child = std::mem::replace(&mut current, parent);
                current.children.push(child);
            }
            Event::Text(text) => current.text += &text.decode().map_err(not_xml)?,
            Event::CData(text) => current.text += &text.decode().map_err(not_xml)?,
            Event::GeneralRef(reference) => current.text += &resolve(&reference)?,
            Event::Eof if parents.is_empty() => return Ok(current),
            Event::Eof => return Err(not_xml(format!("{} does not end", current.name))),
            _ => {}
        }
    }
}

fn name_of<'a>(start: &'a BytesStart<'_>) -> Result<&'a str> {
    let name = str::from_utf8(start.local_name().into_inner()).ok().filter(|name| name.len() <= MAX_NAME_BYTES);
    name.ok_or_else(|| not_xml(format!("an element's name is not UTF-8 of at most {MAX_NAME_BYTES} bytes")))
}

/// Only namespaces may be declared. To skip any other attribute would turn `<Filter Prefix="logs/"/>` into a filter for
/// the whole bucket.
fn refuse_attributes(name: &str, start: &BytesStart<'_>) -> Result {
    // The reader's search for repeated attributes takes quadratic time, and a repeat does no harm here.
    for attribute in start.attributes().with_checks(false) {
        let key = attribute.map_err(not_xml)?.key.into_inner();
        if !(key == b"xmlns" || key.starts_with(b"xmlns:") || key.starts_with(b"xsi:")) {
            return Err(malformed(format!("{name} takes elements, and no attributes")));
        }
    }
    Ok(())
}

/// Resolves a character reference, or one of XML's five entities. Those that a document declares are never expanded.
fn resolve(reference: &BytesRef<'_>) -> Result<String> {
    if let Some(character) = reference.resolve_char_ref().map_err(not_xml)? {
        return Ok(character.into());
    }
    let entity = resolve_xml_entity(&reference.decode().map_err(not_xml)?);
    entity.map(str::to_owned).ok_or_else(|| not_xml("it refers to an entity that XML does not define"))
}

/// These methods read a request. Each removes what it has read.
impl Element {
    fn read_whole<T>(mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = read(&mut self)?;
        match self.children.first() {
            Some(left) => Err(malformed(format!("the element {} is not supported in {}", left.name, self.name))),
            None if self.text.trim().is_empty() => Ok(value),
            None => Err(malformed(format!("{} takes elements, and no text", self.name))),
        }
    }

    /// Reads every child with this name.
    pub fn all<T>(&mut self, name: &str, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let named: Vec<_> = self.children.extract_if(.., |child| child.name == name).collect();
        named.into_iter().map(|child| child.read_whole(&mut read)).collect()
    }

    pub fn optional<T>(&mut self, name: &str, read: impl FnMut(&mut Self) -> Result<T>) -> Result<Option<T>> {
        let mut values = self.all(name, read)?;
        if values.len() > 1 {
            return Err(malformed(format!("{} has more than one {name}", self.name)));
        }
        Ok(values.pop())
    }

    pub fn required<T>(&mut self, name: &str, read: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| malformed(format!("{} lacks the element {name}", self.name)))
    }

    /// The text as it was sent, with any spaces around it.
    pub fn text(&mut self) -> Result<String> {
        Ok(std::mem::take(&mut self.text))
    }

    pub fn integer(&mut self) -> Result<i64> {
        self.text()?.trim().parse().map_err(|_| malformed(format!("{} must be a whole number", self.name)))
    }

    /// A number that cannot be negative, such as a count of days or a size.
    pub fn amount<T: TryFrom<i64>>(&mut self) -> Result<T> {
        let number = self.integer()?;
        T::try_from(number).map_err(|_| Code::InvalidArgument.because(format!("{} cannot be {number}", self.name)))
    }

    pub fn boolean(&mut self) -> Result<bool> {
        self.text.make_ascii_lowercase();
        self.choice(&[(true, "true"), (false, "false")])
    }

    /// A time, in milliseconds since 1970.
    pub fn time(&mut self) -> Result<u64> {
        let fault = "must be a time after 1970, in the form 2030-01-31T00:00:00Z";
        parse_iso_time(&self.text()?).ok_or_else(|| malformed(format!("{} {fault}", self.name)))
    }

    /// The value whose name the text is.
    pub fn choice<T: Copy>(&mut self, choices: &[(T, &str)]) -> Result<T> {
        named(choices, self.text()?.trim())
            .ok_or_else(|| malformed(format!("{} must be {}", self.name, names(choices))))
    }
}

pub fn named<T: Copy>(choices: &[(T, &str)], name: &str) -> Option<T> {
    choices.iter().find(|(_, known)| *known == name).map(|(value, _)| *value)
}

pub fn name_in<T: PartialEq>(choices: &[(T, &'static str)], value: T) -> Option<&'static str> {
    choices.iter().find(|(known, _)| *known == value).map(|(_, name)| *name)
}

/// Lists the names of the choices for a message, as in `ON or OFF`.
pub fn names<T>(choices: &[(T, &str)]) -> String {
    choices.iter().map(|(_, name)| *name).collect::<Vec<_>>().join(" or ")
}

/// These methods build a response.
impl Element {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn with(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    /// Adds a child that holds the value as its text, if there is a value.
    pub fn with_text(self, name: &str, value: Option<impl Display>) -> Self {
        self.with(value.map(|value| Self { text: value.to_string(), ..Self::new(name) }))
    }
}

impl SerializeContent for Element {
    fn serialize_content<W: Write>(&self, out: &mut Serializer<W>) -> SerResult {
        self.text.serialize_content(out)?;
        self.children.iter().try_for_each(|child| out.content(&child.name, child))
    }
}

impl Serialize for Element {
    fn serialize<W: Write>(&self, out: &mut Serializer<W>) -> SerResult {
        out.content_with_ns(&self.name, NAMESPACE, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(document: &[u8]) -> Result<String> {
        read(document, &["Rule"], |rule| rule.required("Prefix", Element::text))
    }

    #[test]
    fn each_way_to_write_text_gives_that_text() {
        for (document, expected) in [
            ("\u{feff}<?xml version=\"1.0\"?>\n<Rule>\n  <Prefix> a </Prefix>\n</Rule>\n", " a "),
            ("<s3:Rule xmlns:s3=\"x\"><!-- none --><s3:Prefix/></s3:Rule>", ""),
            ("<Rule><Prefix>&lt;&#x1F600;<![CDATA[&amp;]]></Prefix></Rule>", "<😀&amp;"),
        ] {
            assert_eq!(prefix(document.as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn whatever_the_reader_does_not_take_is_refused_by_name() {
        let deep = "<Rule>".repeat(MAX_DEPTH + 1);
        let wide = format!("<Rule>{}</Rule>", "<a/>".repeat(MAX_ELEMENTS));
        for (document, fault) in [
            ("<Rule><Prefix/><Suffix/></Rule>", "Suffix is not supported in Rule"),
            ("<Rule><Prefix><Not/></Prefix></Rule>", "Not is not supported in Prefix"),
            ("<Rule><Prefix/><Prefix/></Rule>", "more than one Prefix"),
            ("<Rule>logs/<Prefix/></Rule>", "no text"),
            ("<Rule Tag=\"a\"><Prefix/></Rule>", "no attributes"),
            ("<Rule/>", "lacks the element Prefix"),
            ("<Rule><Prefix/></Rule><Rule/>", "one Rule element"),
            ("", "one Rule element"),
            ("<Rule><Prefix/>", "Rule does not end"),
            ("<!DOCTYPE a [<!ENTITY b \"c\">]><Rule><Prefix>&b;</Prefix></Rule>", "entity"),
            (&deep, "nested 8 deep"),
            (&wide, "64000 elements"),
        ] {
            let error = prefix(document.as_bytes()).unwrap_err();
            assert!(error.code == Code::MalformedXML && error.message.contains(fault), "{fault}: {error}");
        }
    }

    #[test]
    fn a_fuzzed_document_is_read_or_refused() {
        let samples: [&[u8]; 2] =
            [b"<Rule><Prefix>a<![CDATA[<b>]]>&#x41;&amp;</Prefix></Rule>", b"<!-- b --><Rule><Prefix/></Rule>"];
        ozone_fuzz::fuzz(20_000, &samples, |input| prefix(input).is_ok());
    }
}
