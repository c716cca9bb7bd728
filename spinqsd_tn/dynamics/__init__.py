"""What several methods share: the generator, the flow of the labels, steps and their costs."""
