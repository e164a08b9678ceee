"""All that is only here to go on with what earlier releases stored."""
