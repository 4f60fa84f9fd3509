"""The precoders that iterations start from. They exist for every link."""
