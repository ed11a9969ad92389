"""R's formula language, parsed, checked and evaluated in Python. No formula reaches R unparsed."""
