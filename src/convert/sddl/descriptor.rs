//! Parses a security descriptor written in SDDL, and keeps what bears on access to a file.

use super::sid;
use crate::model::acl::AceType;
use crate::model::keyword::quoted;
use crate::pg::may_stop;

/// An ACL has at most 64 kB, and an ACE takes at least 16 bytes.
pub const MAX_ACES: usize = 4096;

/// On a folder, this is the right to list it.
pub const READ_DATA: u32 = 0x1;
pub const TRAVERSE: u32 = 0x20;
pub const READ_CONTROL: u32 = 0x2_0000;
/// The bits of `FR`, all of which a program asks for when it opens a file to read it.
pub const READING: [u32; 5] = [READ_DATA, 0x8, 0x80, READ_CONTROL, 0x10_0000];

/// What `GA`, `GX`, `GW` and `GR` mean for a file.
const GENERIC_RIGHTS: [(u32, u32); 4] =
    [(0x1000_0000, 0x1f_01ff), (0x2000_0000, 0x12_00a0), (0x4000_0000, 0x12_0116), (0x8000_0000, 0x12_0089)];

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const OBJECT_INHERIT = 1;
        const CONTAINER_INHERIT = 2;
        const NO_PROPAGATE = 4;
        const INHERIT_ONLY = 8;
        const INHERITED = 16;
    }
}

#[derive(Clone, Debug)]
pub struct Ace {
    pub ace_type: AceType,
    pub flags: Flags,
    pub mask: u32,
    /// Its SID, or why that is not known.
    pub trustee: Result<String, String>,
    /// It has a condition, or is for one type of object.
    pub is_conditional: bool,
}

impl Ace {
    /// Whether it bears on the item itself, and is not only there to be handed down.
    pub fn is_effective(&self) -> bool {
        !self.flags.contains(Flags::INHERIT_ONLY)
    }

    pub fn names(&self, sid: &str) -> bool {
        self.trustee.as_deref() == Ok(sid)
    }
}

#[derive(Clone, Debug, Default)]
pub enum Dacl {
    /// The text has no `D:`, which is what a scan gives when it did not ask for one.
    #[default]
    Missing,
    /// Everyone may do anything.
    Null,
    Aces(Vec<Ace>),
}

#[derive(Clone, Debug, Default)]
pub struct Descriptor {
    pub owner: Option<String>,
    pub group: Option<String>,
    pub is_protected: bool,
    pub dacl: Dacl,
}

impl Descriptor {
    pub fn aces(&self) -> &[Ace] {
        match &self.dacl {
            Dacl::Aces(aces) => aces,
            Dacl::Missing | Dacl::Null => &[],
        }
    }
}

pub fn parse(text: &str, domain: Option<&str>) -> Result<Descriptor, String> {
    let text = text.to_ascii_uppercase();
    let mut descriptor = Descriptor::default();
    let mut seen = Vec::new();
    for Part { tag, head, aces } in parts(&text)? {
        if seen.contains(&tag) {
            return Err(format!("{tag}: is there twice"));
        }
        seen.push(tag);
        match tag {
            'O' if aces.is_empty() => descriptor.owner = sid::parse(&head, domain).ok(),
            'G' if aces.is_empty() => descriptor.group = sid::parse(&head, domain).ok(),
            'D' => {
                let is_null;
                (descriptor.is_protected, is_null) = acl_flags(&head)?;
                let parsed = aces.iter().map(|text| ace(text, domain));
                descriptor.dacl = match (is_null, aces.is_empty()) {
                    (true, true) => Dacl::Null,
                    (true, false) => return Err("a null DACL has ACEs".to_owned()),
                    _ => Dacl::Aces(parsed.collect::<Result<_, _>>()?),
                };
            }
            'S' => {
                acl_flags(&head)?;
                aces.iter().try_for_each(|text| check_system_ace(text))?;
            }
            _ => return Err(format!("the part {} is not understood", quoted(&format!("{tag}:")))),
        }
    }
    Ok(descriptor)
}

/// `tag:head(ace)(ace)`
struct Part<'a> {
    tag: char,
    head: String,
    aces: Vec<&'a str>,
}

fn parts(text: &str) -> Result<Vec<Part<'_>>, String> {
    let (mut parts, mut rest) = (Vec::<Part<'_>>::new(), text.trim());
    while let Some(first) = rest.chars().next() {
        may_stop();
        let after = rest.get(first.len_utf8()..).unwrap_or_default();
        let has_room = parts.len() < 4;
        rest = match (after.strip_prefix(':'), parts.last_mut()) {
            (_, Some(part)) if first == '(' && part.aces.len() < MAX_ACES => {
                let (ace, after) = until_closed(after).ok_or("an ACE has no closing parenthesis")?;
                part.aces.push(ace);
                after
            }
            (Some(after), _) if first.is_ascii_uppercase() && has_room => {
                parts.push(Part { tag: first, head: String::new(), aces: Vec::new() });
                after
            }
            (None, Some(part))
                if part.aces.is_empty() && (first.is_ascii_alphanumeric() || "-_".contains(first)) =>
            {
                part.head.push(first);
                after
            }
            _ => {
                return Err(format!(
                    "unexpected text at {}",
                    quoted(&rest.chars().take(20).collect::<String>())
                ));
            }
        }
        .trim_start();
    }
    Ok(parts)
}

/// Splits at the parenthesis that closes an ACE. A condition has parentheses and strings of its own.
fn until_closed(text: &str) -> Option<(&str, &str)> {
    let (mut depth, mut in_string) = (0_usize, false);
    for (position, byte) in text.bytes().enumerate() {
        match byte {
            b'"' => in_string = !in_string,
            b'(' if !in_string => depth += 1,
            b')' if !in_string && depth > 0 => depth -= 1,
            b')' if !in_string => return text.get(..position).zip(text.get(position + 1..)),
            _ => {}
        }
    }
    None
}

/// Whether an ACL is protected, and whether it is null.
fn acl_flags(mut text: &str) -> Result<(bool, bool), String> {
    let (mut is_protected, mut is_null) = (false, false);
    while !text.is_empty() {
        may_stop();
        let known = ["P", "AI", "AR", "NO_ACCESS_CONTROL"]
            .iter()
            .find_map(|flag| Some((*flag, text.strip_prefix(flag)?)));
        let (flag, rest) = known.ok_or_else(|| format!("the ACL flag {} is unknown", quoted(text)))?;
        is_protected |= flag == "P";
        is_null |= flag == "NO_ACCESS_CONTROL";
        text = rest;
    }
    Ok((is_protected, is_null))
}

/// The six fields of every ACE, and whether more follows them.
fn fields(text: &str) -> Result<([&str; 6], bool), String> {
    let fields: Vec<&str> = text.splitn(7, ';').map(str::trim).collect();
    let first = fields
        .first_chunk()
        .filter(|first: &&[&str; 6]| !first.iter().any(|field| field.contains(['(', '"'])));
    Ok((
        *first.ok_or_else(|| format!("the ACE {} does not have six fields", quoted(text)))?,
        fields.len() > 6,
    ))
}

fn ace(text: &str, domain: Option<&str>) -> Result<Ace, String> {
    let ([type_name, flag_names, rights, object_type, inheriting_type, trustee], has_more) = fields(text)?;
    let (ace_type, is_callback) = match type_name {
        "A" | "OA" => (AceType::Allow, false),
        "D" | "OD" => (AceType::Deny, false),
        "XA" | "ZA" => (AceType::Allow, true),
        "XD" => (AceType::Deny, true),
        _ => return Err(format!("the ACE type {} is unknown in a DACL", quoted(type_name))),
    };
    if has_more && !is_callback {
        return Err(format!("the ACE {} has more than six fields", quoted(text)));
    }
    let flags = Flags::from_bits_truncate(combine(flag_names, "ACE flag", flag)? as u8);
    let is_conditional = is_callback || !object_type.is_empty() || !inheriting_type.is_empty();
    let given = mask(rights)?;
    let generic = GENERIC_RIGHTS.iter().filter(|(bit, _)| given & bit != 0);
    let mask = generic.fold(given, |mask, (_, rights)| mask | rights);
    Ok(Ace { ace_type, flags, mask, trustee: sid::parse(trustee, domain), is_conditional })
}

/// Most of a SACL is for auditing, but it can also keep readers out.
fn check_system_ace(text: &str) -> Result<(), String> {
    const NO_READ_UP: u32 = 2;
    let ([type_name, _, rights, _, _, level], _) = fields(text)?;
    let is_ordinary = || ["LW", "ME", "S-1-16-0", "S-1-16-4096", "S-1-16-8192"].contains(&level);
    match type_name {
        "AU" | "AL" | "OU" | "OL" | "XU" | "RA" => Ok(()),
        "ML" if is_ordinary() || mask(rights)? & NO_READ_UP == 0 => Ok(()),
        _ => Err(format!("the SACL's entry {} may keep readers out", quoted(text))),
    }
}

fn mask(rights: &str) -> Result<u32, String> {
    let (digits, radix) = match rights.as_bytes() {
        [b'0', b'X', ..] => (rights.get(2..).unwrap_or_default(), 16),
        [b'0', ..] => (rights, 8),
        [b'1'..=b'9', ..] => (rights, 10),
        _ => return combine(rights, "right", right),
    };
    let mask = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
    mask.ok_or_else(|| format!("{} is not an access mask", quoted(rights)))
}

/// The union of a run of two-letter names.
fn combine(names: &str, noun: &str, bits: fn(&[u8]) -> Option<u32>) -> Result<u32, String> {
    let all =
        names.as_bytes().chunks(2).inspect(|_| may_stop()).try_fold(0, |all, name| Some(all | bits(name)?));
    all.ok_or_else(|| format!("{} holds an unknown {noun}", quoted(names)))
}

fn flag(name: &[u8]) -> Option<u32> {
    let flags = match name {
        b"OI" => Flags::OBJECT_INHERIT,
        b"CI" => Flags::CONTAINER_INHERIT,
        b"NP" => Flags::NO_PROPAGATE,
        b"IO" => Flags::INHERIT_ONLY,
        b"ID" => Flags::INHERITED,
        b"SA" | b"FA" | b"CR" => Flags::empty(),
        _ => return None,
    };
    Some(flags.bits().into())
}

/// Windows writes a mask with whichever names fit its bits, so those for directories and keys appear on files too.
fn right(name: &[u8]) -> Option<u32> {
    Some(match name {
        b"CC" | b"NW" => 0x1,
        b"DC" | b"NR" => 0x2,
        b"LC" | b"NX" => 0x4,
        b"SW" => 0x8,
        b"RP" => 0x10,
        b"WP" => 0x20,
        b"DT" => 0x40,
        b"LO" => 0x80,
        b"CR" => 0x100,
        b"SD" => 0x1_0000,
        b"RC" => 0x2_0000,
        b"WD" => 0x4_0000,
        b"WO" => 0x8_0000,
        b"GA" => 0x1000_0000,
        b"GX" => 0x2000_0000,
        b"GW" => 0x4000_0000,
        b"GR" => 0x8000_0000,
        b"FA" => 0x1f_01ff,
        b"FR" => 0x12_0089,
        b"FW" => 0x12_0116,
        b"FX" => 0x12_00a0,
        b"KA" => 0xf_003f,
        b"KR" | b"KX" => 0x2_0019,
        b"KW" => 0x2_0006,
        _ => return None,
    })
}
