//! Numbers as people read them.

/// Three significant digits or the nearest whole number, whichever says more, with thousands marked.
pub fn number(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    if value < 99.95 {
        let decimals = (2.0 - value.log10().floor()).min(9.0) as usize;
        return format!("{value:.decimals$}")
            .trim_end_matches('0')
            .trim_end_matches('.')
            .into();
    }
    let mut digits = format!("{value:.0}");
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

pub fn counted(count: f64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        number(count),
        if count == 1.0 { "" } else { "s" }
    )
}

pub fn seconds(value: f64) -> String {
    format!("{}s", number((value * 1e3).round() / 1e3))
}

pub fn percent(share: f64) -> String {
    format!("{}%", number(share * 100.0))
}

pub fn dollars(amount: f64) -> String {
    if (0.1..100.0).contains(&amount) {
        format!("${amount:.2}")
    } else {
        format!("${}", number(amount))
    }
}

/// A length of time in its two largest units, such as `1h 30m`.
pub fn span(value: f64) -> String {
    if value < 59.5 {
        return seconds(value);
    }
    let whole = value.round() as u64;
    let parts = [
        (whole / 86_400, 'd'),
        (whole / 3600 % 24, 'h'),
        (whole / 60 % 60, 'm'),
        (whole % 60, 's'),
    ];
    let parts = parts
        .iter()
        .skip_while(|part| part.0 == 0)
        .take(2)
        .filter(|part| part.0 > 0);
    parts
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect::<Vec<_>>()
        .join(" ")
}
