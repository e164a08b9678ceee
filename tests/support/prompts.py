"""Prompts for the real chat models."""

PROMPT = "Explain why the sky is blue."
TOPICS = ("volcanoes", "chess", "the Roman Empire", "coffee", "black holes")
TOPICS += ("jazz", "vaccines", "bicycles", "coral reefs", "compound interest")
ASKS = ("Tell me about {}.", "Write a short poem on {}.", "List three facts about {}.")
ASKS += ("How would you explain {} to a child of six?", "What do people get wrong about {}?")
PROMPTS = [ask.format(topic) for topic in TOPICS for ask in ASKS]
