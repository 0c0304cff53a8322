"""The words that statistics offices use in labels and headings, in lower case without accents.

English comes first, then roughly German, French, Spanish, Portuguese, Italian, Dutch, the Nordic
languages and those of central Europe.
"""


def _any(listed: str) -> str:
    return f"(?:{'|'.join(listed.split())})"


AGE = _any(
    "ages? alter altersjahre? altersgruppen? altersklassen? edad(?:es)? idades? eta leeftijd "
    "alder aldur ika vanus wiek vek starost varsta eletkor"
)
YEAR = _any(
    "years? yr jahre? annees? ann?os? anni jaar aa?r vuosi aasta rok leto godina ev perioden? "
    "periodo periode"
)
TIME = _any("time timeperiod date refdate referenceperiod zeit stichtag tid tempo fecha")
SEX = _any(
    "sex sexes gender geschlecht sexe sexo sesso geslacht k[oø]e?n kj[oø]nn kyn sukupuoli sugu "
    "plec pohlavi spol"
)
DEATHS = _any(
    "deaths? dead died sterbefae?lle todesfae?lle gestorbene deces defunciones obitos morti "
    "decessi overledenen sterfte overlijdens d[oø]de doda d[oø]dsfall danir kuolleet surmad zgony "
    "zemreli umrli"
)
POPULATION = _any(
    "populations? pops? popn bevoe?lkerung(?:sstand)? wohnbevolkerung einwohner poblacion "
    "populacao popolazione bevolking befolkning folkmangd medelfolkmangd folketal folkemengde "
    "mannfjoldi vaesto vakiluku keskivakiluku rahvaarv ludnosc"
)
VALUE = _any(
    "values? obsvalue counts? number anzahl wert valeur nombre effectif valor valore osservazione "
    "aantal waarde antal indhold"
)
PLACE = _any(
    "geo(?:name|graphy)? regions? country(?:orarea)? location place popname land lander pays "
    "provincias? territorio regio omrade"
)
PART_OF_YEAR = _any("week month quarter woche monat quartal semaine mois trimestre semana mes")
BIRTH = _any("birth born cohort geburt naissance nacimiento nascita geboorte fodelse f[oø]dsel")


def _with_sex(adjectives: str) -> str:
    """Each adjective alone and beside a word for sex, without spaces, as in "sexemasculin"."""
    nouns = (
        "sex gender geschlecht geschlechts sexe desexe dusexe sexo desexo dosexo sesso disesso "
        "geslacht kon køn kjønn płec plec pohlavi spol"
    )
    forms = (f"{a} {noun}{a} {a}{noun} " for a in adjectives.split() for noun in nouns.split())
    return "".join(forms)


SEXES = {
    "male": _with_sex(
        "male masculine mannlich mannliches mannlichen maennlich masculin masculino maschile "
        "mannelijk manligt meska muzske moski"
    )
    + "m males man men boys manner homme hommes hombre hombres varones homens maschi maschio "
    "uomini mannen maend menn karlar miehet mehed mezczyzni muzi ferfi",
    "female": _with_sex(
        "female feminine weiblich weibliches weiblichen feminin feminino femenino femminile "
        "vrouwelijk kvinnligt zenska zenske zenski"
    )
    + "f w females woman women girls frauen femme femmes mujer mujeres mulheres femmine femmina "
    "donne vrouwen kvinder kvinnor kvinner konur naiset naised kobiety zeny",
    "total": "t b total totals both bothsexes all allsexes persons allpersons people combined "
    "totalbothsexes totalgender totalsex totalpersons bothsexescombined malesandfemales "
    "menandwomen insgesamt zusammen ensemble lesdeuxsexes ambossexos hm totale totaal "
    "totaalmannenenvrouwen totalt ialt beggekjønn alls yhteensa kokku ogolem celkem skupaj "
    "deuxsexes toussexes toussexesconfondus sexesreunis ensembledessexes ambosossexos ambosessi "
    "entrambiisessi maschiefemmine beidegeschlechter badakonen obepohlavi",
}

# The parts of an age's label.
AGE_FILLERS = _any(
    f"aged {AGE} years? yrs? old of y x from than at time death last birthday completed jahre?n? "
    "jahrige?r? von als ans? de revolus? ann?os? anni da di del jaar jarigen? dan aa?rs? ara "
    "vuotta vuotiaat vuotias aastat? aastased lata? rok roku roky let leto eves ev ani godina"
)
ONE = _any("one un une uno um einem een")
UNDER = _any(
    "< &lt; under less below younger lt unter moins menos menor(?:es)? meno jonger minder "
    "alle ponizej"
)
AND = _any("and or & und oder u et ou e o en og och eller ja tai i a es in")
OVER = _any(
    r"\+ plus over older above more up mehr alter daruber mas mais piu oltre ouder meer derover "
    "mer mere eldre aldre daruber eldri yli vanemad enam wiecej vice viac starsi vec felett"
)
UP_TO = _any(r"- to t \.\. bis a al til till do")
UP_TO_BELOW = r"(?:(?:bis|to|-) (?:unter|under|less)|- ?<|to <|tot)"
INFANTS = r"infants?|sauglinge|(?:(?:in|on) )?(?:the )?(?:1st|first) year|a 1\. ari"
OPEN = r"y.open|open(?:.ended)?(?: age)?(?: class| group| interval)?|offene altersklasse|.*ouverte"

TOTAL = (
    r"(grand |sub-?)?totals?\b.*|.* total|sum|summe|(.*, )?all( ages| years| age groups)?|tot|_t"
    r"|tota(le|lt|al)\b.*|i alt|.*, i alt|insgesamt|gesamt|zusammen|.* - total|ensemble\b.*"
    r"|tous (les )?ages|tod[ao]s( las edades)?|alls|yhteensa|kokku|ogolem|celkem|skupaj"
)
SUMMARY = r"(median|mean|average) age\b.*|age (median|moyen)\b.*|edad media|durchschnittsalter"
UNKNOWN = (
    rf"(.*, |{AGE} )?(unknown|unk|_u|ns|not (stated|known|specified)|unspecified|unbekannt"
    r"|ohne angabe|inconnu|non (declare|indicato)|no consta|desconocida|ignorad[ao]|onbekend"
    r"|uoplyst|uoppgitt|okand|tuntematon|teadmata)( age)?"
)

# What a title or a label says of the day on which a population was counted.
JANUARY = _any(r"jan(?:uary|uari|uar|vier|eiro)?\b enero gennaio")
JULY = _any(r"jul(?:y|io|ho|i)?\b jun(?:e|io|i)?\b juillet luglio")
DECEMBER = _any(r"dec(?:ember|embre)?\b dez(?:ember|embro)?\b dici?embre desember")
START_OF_YEAR = (
    rf"(?<!\d)0?1(?:st|er|\.|o|°)? ?(?:de |of )?{JANUARY}|{JANUARY} 1(?:st)?\b|(?<![\d.])0?1\.0?1\."
    r"|(?:start|beginning) of (?:the )?year|jahresanfang|pjan|1january"
)
END_OF_YEAR = (
    rf"31(?:st|\.)? ?(?:de |of )?{DECEMBER}|{DECEMBER} 31|31\.12\b|end of (?:the )?year|year.end\b"
    r"|jahresende|as at.*annual-dec|annual-dec.*as at"
)
MID_YEAR = (
    r"mid.?year|\bmean\b|average|at risk|person.years|exposure|durchschnitt|moyenne|media\b"
    r"|gemiddelde|medel|middel"
)
AGE_REACHED = r"atteint dans l.annee|age reached|demo_mager|age at (?:the )?end of (?:the )?year"
THOUSANDS = (
    r"(?<!per )(?<!per one )thousands?\b|\bths\b|(?:\bin|x) ?1[ ,.]?000\b(?![ ,.]?\d)|milliers"
    r"|tausend|\bmiles\b|migliaia"
)
