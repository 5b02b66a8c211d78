"""The calibrator `auto`, which models the errors. docs/auto.md has the method and the proof; rule.py joins the parts.

Conventions. An *error* is the label less the forecast, over the forecast's unit: its band's half-width, or its scale.
A *model* is the record that a stream learns in and predicts from: its panel's while it is young, and then its own.
An *end* is one bound at one alpha. A *span* is how many values a mean remembers.

Each part lists the fields that it keeps in the stream, series, model and ticket, and no other part writes them. A
ticket's float32 fields are ratios, so that their rounding does not depend on the units.
"""
