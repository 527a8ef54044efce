"""Books each step that has ended exactly once, and corrects it when late meter data comes."""
