"""Month names, as programs write them under the regional settings of other countries."""

import unicodedata
from collections import defaultdict

# Any start of three letters or more stands for the name. A slash sets off the form used in dates, or a
# short form that is no such start.
_NAMES = {
    "English": "january february march april may june july august september october november december",
    "Bulgarian": "януари февруари март април май юни юли август септември октомври ноември декември",
    "Czech": "leden/ledna únor/února březen/března duben/dubna květen/května červen/června/čvn "
    "červenec/července/čvc srpen/srpna září říjen/října listopad/listopadu prosinec/prosince",
    "Danish": "januar februar marts april maj juni juli august september oktober november december",
    "Dutch": "januari februari maart/mrt april mei juni juli augustus september oktober november december",
    "Finnish": "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta elokuuta "
    "syyskuuta lokakuuta marraskuuta joulukuuta",
    "French": "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "German": "januar/jänner februar märz/mrz april mai juni juli august september oktober november dezember",
    "Greek": "ιανουαρίου φεβρουαρίου μαρτίου απριλίου μαΐου ιουνίου ιουλίου αυγούστου σεπτεμβρίου "
    "οκτωβρίου νοεμβρίου δεκεμβρίου",
    "Hungarian": "január február március április május június július augusztus szeptember október "
    "november december",
    "Indonesian": "januari februari maret april mei juni juli agustus/agt september oktober november desember",
    "Italian": "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "Norwegian": "januar februar mars april mai juni juli august september oktober november desember",
    "Polish": "styczeń/stycznia luty/lutego marzec/marca kwiecień/kwietnia maja czerwiec/czerwca lipiec/lipca "
    "sierpień/sierpnia wrzesień/września października listopada grudzień/grudnia",
    "Portuguese": "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "Romanian": "ianuarie februarie martie aprilie mai iunie iulie august septembrie octombrie noiembrie "
    "decembrie",
    "Russian": "январь/января февраль/февраля марта апрель/апреля май/мая июнь/июня июль/июля августа "
    "сентябрь/сентября октябрь/октября ноябрь/ноября декабрь/декабря",
    "Slovak": "januára februára marec/marca apríla mája júna júla augusta septembra októbra novembra decembra",
    "Slovene": "januar februar marec april maj junij julij avgust september oktober november december",
    "Spanish": "enero febrero marzo abril mayo junio julio agosto septiembre/setiembre octubre noviembre "
    "diciembre",
    "Swedish": "januari februari mars april maj juni juli augusti september oktober november december",
    "Turkish": "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "Ukrainian": "січень/січня лютий/лютого березень/березня квітень/квітня травень/травня червень/червня "
    "липень/липня серпень/серпня вересень/вересня жовтень/жовтня листопада грудень/грудня",
}
SHORT_NAMES = [name[:3] for name in _NAMES["English"].split()]


def without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _in_english() -> dict[str, str]:
    """A start that two months share, like the French `jui`, stands for neither, unless it is a whole name."""
    whole = {
        form: short
        for names in _NAMES.values()
        for short, forms in zip(SHORT_NAMES, without_accents(names).split(), strict=True)
        for form in forms.split("/")
    }
    starts = defaultdict(set)
    for form, short in whole.items():
        for length in range(3, len(form)):
            starts[form[:length]].add(short)
    certain = {start: min(months) for start, months in starts.items() if len(months) == 1}
    return certain | whole | {short: short for short in SHORT_NAMES}


IN_ENGLISH = _in_english()  # from lower case with no accents, to one of `SHORT_NAMES`
