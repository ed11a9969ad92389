"""Rating tables as files: their layout, and writing it. `importing.rating_table` reads it back."""
