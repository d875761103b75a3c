"""What `weakl` exports: its functions, and the models that serve every morning."""
