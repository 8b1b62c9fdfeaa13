"""The checks behind `pylme4gm validate`, and the record of them (docs/validation.md)."""
