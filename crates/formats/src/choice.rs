//! Which of a file's properties to read: the one that was asked for, or else the one that is
//! called as the group is, or else the only one.

use assimilo_model::{Result, fail};

/// These are read only when asked for by name.
const GEOMETRY: &str = "ACTNUM COORD COORDSYS DIMENS DOUBHEAD FILEHEAD FILEUNIT GDORIENT GRIDFILE \
                        GRIDHEAD GRIDUNIT INTEHEAD LOGIHEAD MAPAXES MAPUNITS MINPV NNC1 NNC2 \
                        NNCHEAD PINCH SPECGRID ZCORN";

/// A group with one of these names takes no other keyword unasked, and none of them is a mask.
const PROPERTIES: &str = "MULTPV MULTX MULTY MULTZ NTG PERMX PERMY PERMZ PORO SWATINIT";

/// What a simulator takes for an order, or for a table, where a property may stand.
const INSTRUCTIONS: &str = "ADD ADDREG ADDZCORN AQUANCON AQUCON AQUCT AQUFETP AQUNUM BOX CARFIN \
    COARSEN COORDSYS COPY COPYBOX COPYREG DATES DATUM DEBUG DENSITY DIMENS ECHO EDIT EDITNNC \
    EDITNNCR END ENDBOX ENDFIN ENDINC ENDSCALE ENDSKIP EQUALREG EQUALS EQUIL FAULTS FILEUNIT \
    GDORIENT GRAVITY GRID GRIDFILE GRIDUNIT IMPORT INCLUDE INIT JFUNC MAPAXES MAPUNITS MAXVALUE \
    MESSAGES MINPORV MINPV MINVALUE MULTFLT MULTIPLY MULTIREG MULTREGP MULTREGT NEWTRAN NNC \
    NOECHO OLDTRAN OPERATE OPERATER PINCH PINCHREG PROPS REFINE REGIONS RESTART ROCK RUNSPEC \
    SCALECRS SCHEDULE SKIP SKIP100 SKIP300 SOLUTION SPECGRID SUMMARY THPRES TITLE";

/// No more of a file's keywords are listed in a message.
const MOST_LISTED: usize = 50;

pub(super) const MASK: &str = "ACTNUM";

pub(super) fn among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// The keyword that stands for a group: simulators read eight characters.
pub(super) fn keyword_of(name: &str) -> String {
    let kept = name.chars().filter(|c| c.is_ascii_alphanumeric() || "_-".contains(*c));
    let keyword: String = kept.skip_while(|c| !c.is_ascii_alphabetic()).take(8).collect();
    match keyword.to_ascii_uppercase() {
        keyword if keyword.is_empty() => "FIELD".into(),
        keyword if among(INSTRUCTIONS, &keyword) => format!("{keyword:.7}_"),
        keyword => keyword,
    }
}

/// Whether a keyword is known to hold real numbers. Any other may be one of regions.
pub(super) fn holds_reals(keyword: &str) -> bool {
    among(PROPERTIES, keyword)
}

/// Keeps the values, a `T`, of the best property so far.
pub(super) struct Choice<T> {
    wanted: String,
    /// The name in full, which a keyword may have to shorten.
    name: String,
    /// Whether the file's only property will do in place of the one wanted.
    lenient: bool,
    /// Keywords that had data, and their places.
    seen: Vec<(String, String)>,
    chosen: Option<(String, T)>,
    properties: usize,
}

impl<T> Choice<T> {
    pub fn new(asked: Option<&str>, name: &str) -> Self {
        let wanted = asked.map_or_else(|| keyword_of(name), |a| a.trim().to_ascii_uppercase());
        let lenient = asked.is_none() && !among(PROPERTIES, &wanted);
        let name = asked.unwrap_or(name).to_owned();
        Self { wanted, name, lenient, seen: Vec::new(), chosen: None, properties: 0 }
    }

    pub fn is_wanted(&self, keyword: &str) -> bool {
        keyword.eq_ignore_ascii_case(&self.wanted) || keyword.eq_ignore_ascii_case(&self.name)
    }

    pub fn is_chosen(&self, keyword: &str) -> bool {
        self.chosen.as_ref().is_some_and(|(chosen, _)| chosen == keyword)
    }

    /// Whether this property's values are needed.
    pub fn wants(&self, keyword: &str) -> bool {
        let is_no_mask = among(PROPERTIES, keyword) || keyword.ends_with("NUM");
        let stands_in = !(among(GEOMETRY, keyword) || self.wanted == MASK && is_no_mask);
        self.is_wanted(keyword) || self.lenient && self.chosen.is_none() && stands_in
    }

    /// Takes note of a property, with its values if they were needed.
    pub fn offer(&mut self, keyword: &str, place: String, values: Option<T>) -> Result<()> {
        if self.is_wanted(keyword)
            && let Some((_, first)) = self.seen.iter().find(|(seen, _)| seen == keyword)
        {
            fail!(
                Ambiguous,
                "{place}: {keyword} is given again, after {first}; a file holds one member"
            );
        }
        self.properties += usize::from(!among(GEOMETRY, keyword));
        if self.seen.len() < MOST_LISTED || self.is_wanted(keyword) {
            self.seen.push((keyword.to_owned(), place));
        }
        if let Some(values) = values {
            self.chosen = Some((keyword.to_owned(), values));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(String, T)> {
        let seen: Vec<_> = self.seen.iter().map(|(name, at)| format!("{name} ({at})")).collect();
        let (wanted, seen) = (&self.wanted, seen.join(", "));
        match self.chosen.take() {
            Some(chosen) if self.is_wanted(&chosen.0) || self.properties == 1 => Ok(chosen),
            Some(_) => fail!(Ambiguous, "the file has {seen}; choose one with the option keyword"),
            None if seen.is_empty() => fail!(Malformed, "the file has no keyword with values"),
            None => fail!(
                UnknownName,
                "the file has no {wanted}, only {seen}; choose one with the option keyword"
            ),
        }
    }
}
