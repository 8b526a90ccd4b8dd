//! Security identifiers, in one spelling.

use crate::model::keyword::quoted;

pub const EVERYONE: &str = "S-1-1-0";
pub const AUTHENTICATED_USERS: &str = "S-1-5-11";
pub const CREATOR_OWNER: &str = "S-1-3-0";
pub const CREATOR_GROUP: &str = "S-1-3-1";
pub const OWNER_RIGHTS: &str = "S-1-3-4";

/// SDDL's names for SIDs that are the same everywhere, each followed by what comes after `S-1-`.
const WELL_KNOWN: &str = "\
    WD 1-0 CO 3-0 CG 3-1 OW 3-4 NU 5-2 IU 5-4 SU 5-6 AN 5-7 ED 5-9 PS 5-10 AU 5-11 RC 5-12 SY 5-18 LS 5-19 NS 5-20 \
    WR 5-33 BA 5-32-544 BU 5-32-545 BG 5-32-546 PU 5-32-547 AO 5-32-548 SO 5-32-549 PO 5-32-550 BO 5-32-551 \
    RE 5-32-552 RU 5-32-554 RD 5-32-555 NO 5-32-556 MU 5-32-558 LU 5-32-559 IS 5-32-568 CY 5-32-569 ER 5-32-573 \
    CD 5-32-574 RA 5-32-575 ES 5-32-576 MS 5-32-577 HA 5-32-578 AA 5-32-579 RM 5-32-580 UD 5-84-0-0-0-0-0 \
    AC 15-2-1 LW 16-4096 ME 16-8192 MP 16-8448 HI 16-12288 SI 16-16384 AS 18-1 SS 18-2";

/// Its names for a domain's groups, each followed by what comes after the domain's SID.
const IN_DOMAIN: &str = "\
    RO 498 DA 512 DU 513 DG 514 DC 515 DD 516 CA 517 SA 518 EA 519 PA 520 CN 522 AP 525 KA 526 EK 527 RS 553";

/// Reads `S-1-…`, or a name of two letters. `text` is in upper case.
pub fn parse(text: &str, domain: Option<&str>) -> Result<String, String> {
    let find = |table: &'static str| table.split(' ').skip_while(|word| *word != text).nth(1);
    if !text.bytes().all(|byte| byte.is_ascii_uppercase()) {
        return numeric(text).ok_or_else(|| format!("{} is not a SID", quoted(text)));
    }
    match (find(WELL_KNOWN), find(IN_DOMAIN), domain) {
        (Some(rest), ..) => Ok(format!("S-1-{rest}")),
        (_, Some(rest), Some(domain)) => Ok(format!("{domain}-{rest}")),
        (_, Some(_), None) => Err(format!("{text} needs the argument domain_sid")),
        _ => Err(format!("the account {} is unknown", quoted(text))),
    }
}

pub fn numeric(text: &str) -> Option<String> {
    let number = |part: &str| {
        let (digits, radix) = part.strip_prefix("0X").map_or((part, 10), |digits| (digits, 16));
        u64::from_str_radix(digits, radix)
            .ok()
            .filter(|n| *n < 1 << 48 && !digits.starts_with('+'))
            .map(|n| n.to_string())
    };
    let parts = text.strip_prefix("S-1-")?.split('-').take(17).map(number).collect::<Option<Vec<_>>>()?;
    (2..=16).contains(&parts.len()).then(|| format!("S-1-{}", parts.join("-")))
}

pub fn is_everyone(sid: &str) -> bool {
    [EVERYONE, AUTHENTICATED_USERS].contains(&sid)
}

/// Whether Windows gives people this SID for the way in which they log on, so that no directory says who has it.
pub fn comes_with_logon(sid: &str) -> bool {
    const OF_THE_AUTHORITY: [&str; 13] =
        ["1", "2", "3", "4", "6", "8", "13", "14", "15", "113", "114", "1000", "32-545"];
    sid.strip_prefix("S-1-5-").is_some_and(|rest| OF_THE_AUTHORITY.contains(&rest))
        || ["S-1-2-", "S-1-5-5-", "S-1-5-64-", "S-1-5-65-", "S-1-18-"]
            .iter()
            .any(|prefix| sid.starts_with(prefix))
}
