//! Numbers as people read them.

/// About three significant digits.
pub(super) fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-3..1e6 => format!("{value:.*}", (2.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.2e}"),
    }
}

pub(super) fn optional(value: Option<f64>) -> String {
    value.map_or("–".into(), number)
}

pub(super) fn percent(share: Option<f64>) -> String {
    let digits = |share: f64| usize::from(share > 0.0 && share < 0.01);
    share.map_or("–".into(), |share| format!("{:.*}%", digits(share), 100.0 * share))
}

/// A tick on an axis whose ends are `span` apart, with the digits that tell it from its neighbours.
pub(super) fn tick(value: f64, span: f64) -> String {
    if value.abs() < 1e-6 * span {
        return "0".into();
    }
    let (magnitude, finest) = (value.abs().log10().floor(), (span / 50.0).log10().floor());
    let trimmed = |digits: &str| match digits.contains('.') {
        true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => digits.to_owned(),
    };
    if (-3.0..6.0).contains(&magnitude) {
        return trimmed(&format!("{value:.*}", (-finest).max(0.0) as usize));
    }
    let text = format!("{value:.*e}", (magnitude - finest).max(0.0) as usize);
    text.split_once('e')
        .map_or(text.clone(), |(digits, power)| format!("{}e{power}", trimmed(digits)))
}

/// A value of a range that is `width` wide, with the digits that tell it from the others.
pub(super) fn within(value: f64, width: f64) -> String {
    if width <= 1e-9 * value.abs() {
        return number(value);
    }
    let resolution = 10_f64.powf((width / 50.0).log10().floor());
    tick((value / resolution).round() * resolution, width)
}

/// A sentence with its decimal numbers cut to about five digits.
pub(super) fn rounded(sentence: &str) -> String {
    let word = |word: &str| {
        let digits = word.trim_end_matches([',', ';']);
        match digits.parse::<f64>() {
            Ok(0.0) => word.replace(digits, "0"),
            Ok(value) if digits.contains('.') => {
                word.replace(digits, &tick(value, value.abs() / 100.0))
            }
            _ => word.to_owned(),
        }
    };
    sentence.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

/// At most `most` characters of a client's text, which can be of any length.
pub(super) fn clipped(text: &str, most: usize) -> String {
    text.char_indices().nth(most).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}

pub(super) fn counted(count: usize, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}
