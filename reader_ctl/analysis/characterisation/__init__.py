"""Each tag's own figures, from the powers at which it starts and stops answering."""
