"""Rates as exact fractions."""


def lowest_terms(numerator: int, denominator: int) -> "list[int]":
    divisor, rest = numerator, denominator
    while rest:
        divisor, rest = rest, divisor % rest
    return [numerator // divisor, denominator // divisor]
