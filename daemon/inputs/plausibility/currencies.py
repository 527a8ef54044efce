"""Rough exchange rates to the euro. The checks look for factors of 100, so a rate may be off by two."""

_PER_EURO = {
    0.35: "KWD BHD OMR",
    1: "EUR EURO EUROS € USD US$ $ DOLLAR GBP £ CHF JOD",
    1.7: "CAD AUD NZD SGD BGN BAM AZN",
    4.5: "PLN ZŁ RON ILS AED SAR QAR MYR PEN TND GEL BRL",
    9: "CNY RMB YUAN 元 DKK SEK NOK KR HKD MAD",
    22: "CZK KČ MXN ZAR MDL",
    45: "TWD THB TRY UAH UYU EGP PHP MKD",
    100: "INR ₹ RUB ₽ RSD BDT ALL CT CENT CENTS ¢ P PENCE GBX",
    160: "JPY YEN 円 ISK KES DZD NPR",
    400: "HUF PKR LKR KZT AMD CRC XOF XAF",
    1000: "CLP ØRE ÖRE ORE",
    1500: "KRW WON ₩ 원 NGN ARS",
    4000: "COP UGX TZS MNT",
    20_000: "IDR VND UZS",
}
PER_EURO = {name: float(rate) for rate, names in _PER_EURO.items() for name in names.split()}


def per_euro(currency: str) -> float | None:
    """The units of a currency in one euro. None if it is unknown, or ¥, which may be yen or yuan."""
    return PER_EURO.get(currency.upper())
