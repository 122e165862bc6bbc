"""What pyadjoint and Firedrake need before their tape can replay a noise."""
