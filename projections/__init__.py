"""Views folded from events. Each can be thrown away and made again."""
